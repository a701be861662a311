"""Recursive filters as matrix products, which take all channels and many samples in one call."""

from functools import lru_cache

import numpy as np

_CHUNK = 64  # samples in one product; the work grows with its square, and the number of calls falls with it
_TINY = 1e-100  # keeps the state of a dead channel clear of denormal numbers, which are slow


@lru_cache(maxsize=64)
def _transition(sections: tuple[tuple[float, ...], ...], length: int) -> np.ndarray:
    """The matrix from `length` samples and the state before them, to the output and the state after it.

    A filter is linear, so each row is its answer to one unit input. The recursion is the transposed direct form II.
    """
    units = np.eye(length + 2 * len(sections))
    signal, states = units[:length], []
    for (b0, b1, b2, _, a1, a2), (first, second) in zip(
        sections, units[length:].reshape(len(sections), 2, -1), strict=True
    ):
        output = np.empty_like(signal)
        for time, sample in enumerate(signal):
            output[time] = b0 * sample + first
            first = b1 * sample - a1 * output[time] + second
            second = b2 * sample - a2 * output[time]
        signal = output
        states += [first, second]
    return np.vstack([signal, *states]).T.copy()


class Filter:
    """A causal filter of second-order sections (sections, 6), which carries its state from call to call."""

    def __init__(self, sections: np.ndarray) -> None:
        self._sections = tuple(map(tuple, sections.tolist()))
        self._state: np.ndarray | None = None

    def apply(self, samples: np.ndarray) -> np.ndarray:
        """Filter the next samples (..., samples) of some channels."""
        channels = samples.reshape(-1, samples.shape[-1])
        state = np.zeros((len(channels), 2 * len(self._sections))) if self._state is None else self._state
        output = np.empty(channels.shape)
        for first in range(0, channels.shape[1], _CHUNK):
            chunk = channels[:, first : first + _CHUNK]
            length = chunk.shape[1]
            both = np.concatenate([chunk, state + _TINY], axis=1) @ _transition(self._sections, length)
            output[:, first : first + length], state = both[:, :length], both[:, length:]
        self._state = state
        return output.reshape(samples.shape)
