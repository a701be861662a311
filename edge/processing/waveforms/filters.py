"""Recursive filters. In numpy they are matrix products, which take all channels and many samples in one call."""

from functools import lru_cache

import numpy as np

from edge.kernels import calls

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


def _in_chunks(transition: np.ndarray, state: np.ndarray, channels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A chunk's output and last state follow from its samples and the state before it. Only that needs a loop."""
    length = len(transition) - state.shape[1]
    to_output, to_state = transition[:, :length], transition[:, length:]
    count = channels.shape[1] // length
    known = np.empty((count, len(channels), len(transition)))  # each chunk's samples, and then that state
    known[..., :length] = channels.reshape(len(channels), count, length).swapaxes(0, 1)
    for chunk in known:
        chunk[:, length:] = state
        state = chunk @ to_state
    output = known.reshape(-1, len(transition)) @ to_output
    return output.reshape(count, len(channels), length).swapaxes(0, 1).reshape(channels.shape), state


def _by_products(sections: np.ndarray, state: np.ndarray, channels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The output of channels (channels, samples) and the state after it, from whole chunks and then the rest."""
    hashable, rest = tuple(map(tuple, sections.tolist())), channels.shape[1] % _CHUNK
    whole = channels.shape[1] - rest
    output = np.empty(channels.shape)
    output[:, :whole], state = _in_chunks(_transition(hashable, _CHUNK), state, channels[:, :whole])
    if rest:
        output[:, whole:], state = _in_chunks(_transition(hashable, rest), state, channels[:, whole:])
    return output, state


class Filter:
    """A causal filter of second-order sections (sections, 6), which carries its state from call to call."""

    def __init__(self, sections: np.ndarray) -> None:
        self._sections = sections
        self._state: np.ndarray | None = None  # (channels, 2 sections)

    def apply(self, samples: np.ndarray) -> np.ndarray:
        """Filter the next samples (..., samples) of some channels."""
        channels = samples.reshape(-1, samples.shape[-1])
        before = np.zeros((len(channels), 2 * len(self._sections))) if self._state is None else self._state
        run = kernels.filter_sections if (kernels := calls.compiled()) else _by_products
        output, state = run(self._sections, before, channels)
        self._state = np.where(np.abs(state) < _TINY, 0, state)
        return output.reshape(samples.shape)
