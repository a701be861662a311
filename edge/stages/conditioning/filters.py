"""Recursive filters as matrix products, which take all channels and many samples in one call."""

from functools import lru_cache

import numpy as np

_CHUNK = 32  # samples in one product; the work grows with its square, and the number of calls falls with it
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
        whole = channels.shape[1] // _CHUNK * _CHUNK
        parts = [(channels[:, :whole], _CHUNK), (channels[:, whole:], channels.shape[1] - whole)]
        outputs = [self._in_chunks(part, length) for part, length in parts if part.size]
        return np.concatenate(outputs, axis=1).reshape(samples.shape)

    def _in_chunks(self, channels: np.ndarray, length: int) -> np.ndarray:
        """The output is each chunk's own answer, plus that to the state before it. Only the state needs a loop."""
        from_samples, from_state = np.split(_transition(self._sections, length), [length])
        chunks = channels.reshape(len(channels), -1, length).astype(float, copy=False)
        driven = chunks @ from_samples[:, length:] + _TINY
        state = np.zeros_like(driven[:, 0]) if self._state is None else self._state
        states_before, decay = np.empty_like(driven), from_state[:, length:]
        for chunk in range(driven.shape[1]):
            states_before[:, chunk] = state
            state = state @ decay + driven[:, chunk]
        self._state = state
        output = chunks @ from_samples[:, :length]
        output += states_before @ from_state[:, :length]
        return output.reshape(channels.shape)
