"""The largest packet that a broker takes. MQTT 5 lets it say so, but many only refuse or hang up."""

import math
import time

_SHRINK = 0.7  # of a size that was too large, which is tried next
_DROPS = 2  # sessions in a row that end with a packet in flight, after which its size is blamed
_ALWAYS_FITS = 512
_BELIEVED_S = 600.0  # so that a limit which has been raised, or was wrongly guessed, does not last


class SizeLimit:
    """Sizes are in bytes."""

    def __init__(self) -> None:
        self.stated = math.inf
        self._guessed, self._guessed_at = math.inf, -math.inf
        self._largest_accepted = self._drops = self._dropped = 0

    @property
    def bytes(self) -> float:
        """The size that is worth trying."""
        return min(self.stated, self._guessed if time.monotonic() - self._guessed_at < _BELIEVED_S else math.inf)

    def accepted(self, size: int) -> None:
        """The broker has taken a packet."""
        self._largest_accepted = max(self._largest_accepted, size)
        if size >= self._dropped:
            self._drops = 0

    def refused(self, size: float) -> None:
        """It has said that one is too large."""
        proven = self._largest_accepted if self._largest_accepted < size else 0
        self._guessed, self._guessed_at = max(min(self.bytes, _SHRINK * size), proven, _ALWAYS_FITS), time.monotonic()
        self._largest_accepted, self._drops = proven, 0

    def blames(self, size: int) -> bool:
        """It has hung up on a young session. Could that be for the largest packet that it had not answered?"""
        self._drops, self._dropped = self._drops + 1 if size > _ALWAYS_FITS else 0, size
        if self._drops >= _DROPS:
            self.refused(size)
        return size > _ALWAYS_FITS
