"""What a bad line does to frames."""

from collections.abc import Iterable, Iterator

import numpy as np

from firmware_bridge.errors import LinkError

FAULTS = ("bit_error", "drop", "repeat", "reorder", "garbage")


class Faults:
    """`settings` are NAME=CHANCE: per bit for `bit_error`, per frame for the others. Raises LinkError."""

    def __init__(self, settings: Iterable[str] = (), seed: int = 0) -> None:
        self._chance = dict.fromkeys(FAULTS, 0.0)
        self._rng = np.random.default_rng(seed)
        self._overtaken = b""
        for setting in settings:
            name, _, value = setting.partition("=")
            try:
                if name not in FAULTS or not 0 <= float(value) <= 1:
                    raise ValueError
                self._chance[name] = float(value)
            except ValueError:
                raise LinkError(
                    f"fault {setting!r}: write NAME=CHANCE, with a chance from 0 to 1 and one of {', '.join(FAULTS)}"
                ) from None

    def _happens(self, name: str) -> bool:
        return bool(self._chance[name] and self._rng.random() < self._chance[name])

    def apply(self, frames: Iterable[bytes]) -> Iterator[bytes]:
        """The bytes that arrive. A reordered frame comes at the end of the next call."""
        overtaken = self._overtaken
        self._overtaken = b""
        for frame in frames:
            if self._happens("garbage"):
                yield self._rng.bytes(int(self._rng.integers(1, 200)))
            if flips := self._rng.binomial(8 * len(frame), self._chance["bit_error"]):
                damaged = bytearray(frame)
                for bit in self._rng.integers(0, 8 * len(frame), flips):
                    damaged[bit // 8] ^= 1 << bit % 8
                frame = bytes(damaged)
            if self._happens("reorder"):
                self._overtaken += frame
            elif not self._happens("drop"):
                yield frame * (1 + self._happens("repeat"))
        yield overtaken
