"""Recursive filters. Without the compiled kernels they run as matrix products, which numpy does quickly."""

from functools import lru_cache

import numpy as np

from edge.kernels import calls

_CHUNK = 32  # samples in one product; the work grows with its square, and the number of calls falls with it
_TINY = 1e-100  # a smaller state is zero; that of a dead channel would fade through denormal numbers, which are slow
_STATES_PER_SECTION = 2


class Filter:
    """A causal filter of second-order sections (sections, 6), which carries its state from call to call."""

    def __init__(self, sections: np.ndarray) -> None:
        self._sections = sections
        self._state: np.ndarray | None = None  # (channels, states)

    def apply(self, samples: np.ndarray) -> np.ndarray:
        """Filter the next samples (..., samples) of some channels."""
        channels = samples.reshape(-1, samples.shape[-1])
        if self._state is None:
            self._state = np.zeros((len(channels), _STATES_PER_SECTION * len(self._sections)))
        kernels = calls.compiled()
        run = kernels.filter_sections if kernels else _by_products
        output, state = run(self._sections, self._state, channels)
        self._state = np.where(np.abs(state) < _TINY, 0, state)
        return output.reshape(samples.shape)


def _by_products(sections: np.ndarray, state: np.ndarray, channels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The output of channels (channels, samples) and the state after it, from whole chunks and then the rest."""
    hashable = tuple(map(tuple, sections.tolist()))
    rest = channels.shape[1] % _CHUNK
    whole = channels.shape[1] - rest

    output = np.empty(channels.shape)
    output[:, :whole], state = _in_chunks(_transition(hashable, _CHUNK), state, channels[:, :whole])
    if rest:
        output[:, whole:], state = _in_chunks(_transition(hashable, rest), state, channels[:, whole:])
    return output, state


@lru_cache(maxsize=64)
def _transition(sections: tuple[tuple[float, ...], ...], length: int) -> np.ndarray:
    """The matrix from `length` samples and the state before them, to the output and the state after it.

    A filter is linear, so each row is its response to one unit input. The recursion is the transposed direct form II.
    """
    units = np.eye(length + _STATES_PER_SECTION * len(sections))
    signal = units[:length]
    initial_states = units[length:].reshape(len(sections), _STATES_PER_SECTION, -1)
    final_states = []
    for section, (first, second) in zip(sections, initial_states, strict=True):
        b0, b1, b2, _, a1, a2 = section
        output = np.empty_like(signal)
        for time, sample in enumerate(signal):
            output[time] = b0 * sample + first
            first = b1 * sample - a1 * output[time] + second
            second = b2 * sample - a2 * output[time]
        signal = output
        final_states += [first, second]
    return np.vstack([signal, *final_states]).T.copy()


def _in_chunks(transition: np.ndarray, state: np.ndarray, channels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Filter a whole number of chunks. Only the state needs a loop; the output then follows in one product."""
    length = len(transition) - state.shape[1]
    to_output = transition[:, :length]
    to_state = transition[:, length:]
    count = channels.shape[1] // length

    inputs = np.empty((count, len(channels), len(transition)))  # each chunk's samples, and then the state before it
    inputs[..., :length] = channels.reshape(len(channels), count, length).swapaxes(0, 1)
    for chunk in inputs:
        chunk[:, length:] = state
        state = chunk @ to_state

    output = inputs.reshape(-1, len(transition)) @ to_output
    by_chunk = output.reshape(count, len(channels), length)
    return by_chunk.swapaxes(0, 1).reshape(channels.shape), state
