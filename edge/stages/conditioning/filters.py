"""Recursive filters as matrix products, which take all channels and many samples in one call."""

from functools import lru_cache

import numpy as np

_CHUNK = 32  # samples in one product; the work grows with its square, and the number of calls falls with it
_TINY = 1e-100  # a smaller state is zero; that of a dead channel would fade through denormal numbers, which are slow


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
        return (np.concatenate(outputs, axis=1) if outputs[1:] else outputs[0]).reshape(samples.shape)

    def _in_chunks(self, channels: np.ndarray, length: int) -> np.ndarray:
        """A chunk's output and last state follow from its samples and the state before it. Only that needs a loop."""
        transition = _transition(self._sections, length)
        to_output, to_state = transition[:, :length], transition[:, length:]
        count = channels.shape[1] // length
        known = np.empty((count, len(channels), len(transition)))  # each chunk's samples, and then that state
        known[..., :length] = channels.reshape(len(channels), count, length).swapaxes(0, 1)
        state = np.zeros((len(channels), to_state.shape[1])) if self._state is None else self._state
        for chunk in known:
            chunk[:, length:] = state
            state = chunk @ to_state
        self._state = np.where(np.abs(state) < _TINY, 0, state)
        output = known.reshape(-1, len(transition)) @ to_output
        return output.reshape(count, len(channels), length).swapaxes(0, 1).reshape(channels.shape)
