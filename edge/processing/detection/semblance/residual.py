"""The traces less the waves that are known, and their semblance along trial moveouts."""

import copy

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edge.numerics import TINY, padded, running_mean
from edge.processing.detection.semblance.neighbours import Neighbours
from edge.processing.waveforms.traces import Traces, cut

HALVES = 2  # half samples in a network sample. A period may be five network samples, so whole ones would misalign it.
_SINC_REACH = 4  # network samples on either side that give the value between two
_GAIN_REACH = 15  # half samples on either side, over which a trace is brought to unit power: two or three periods
_PULSE_TAPER = np.array([1, 3, 4, 3, 1], np.float32) / 12  # network samples over which the semblance is averaged
_INDEPENDENT_PRODUCTS = 5.0  # of one pair under that taper: three components, each with nearly two samples


def _interpolated(motion: np.ndarray) -> np.ndarray:
    """Motion (..., samples) at every half sample, by a sinc function under a Hann window."""
    offsets = np.arange(-_SINC_REACH, _SINC_REACH) + 0.5
    taps = np.sinc(offsets) * np.cos(np.pi / 2 * offsets / (_SINC_REACH + 0.5)) ** 2
    extended = padded(motion, _SINC_REACH - 1, _SINC_REACH)
    length = motion.shape[-1]
    between = sum(tap * extended[..., first : first + length] for first, tap in enumerate(taps.tolist()))
    return np.stack([motion, between], axis=-1).reshape(*motion.shape[:-1], -1)


class Residual:
    """Ground motion east, north and up, in counts. Its times are network samples from 1970.

    Args:
        traces: the history.
        start: from when its samples are taken.
        neighbours: which receivers are compared. The others' motion is zero.
    """

    def __init__(self, traces: Traces, start: int, neighbours: Neighbours) -> None:
        self.neighbours = neighbours
        self.start = start
        axes = (traces.axes * neighbours.is_paired[:, None, None]).astype(np.float32)
        self._motion = _interpolated(axes @ traces.filtered[..., start - traces.start :])
        self._balanced: np.ndarray | None = None

    def copy(self) -> "Residual":
        """From which other waves can be subtracted."""
        other = copy.copy(self)
        other._motion = self._motion.copy()
        return other

    def peak(self, arrivals: np.ndarray) -> float:
        """The largest sample of the pulses that begin at some arrivals (receivers,)."""
        starts = np.rint(HALVES * arrivals).astype(int)
        return float(np.abs(self.motion(starts, _GAIN_REACH)).max())

    def motion(self, starts: np.ndarray, length: int) -> np.ndarray:
        """So many half samples (receivers, 3, length), from each receiver's start in half samples from 1970."""
        return cut(self._motion, starts - HALVES * self.start, length)

    def subtract(self, starts: np.ndarray, pulses: np.ndarray) -> None:
        """Take out pulses (receivers, 3, half samples), whose starts are as in `motion`."""
        length = self._motion.shape[-1]
        for trace, start, pulse in zip(self._motion, (starts - HALVES * self.start).tolist(), pulses, strict=True):
            first = max(start, 0)
            last = min(start + pulse.shape[-1], length)
            if first < last:
                trace[:, first:last] -= pulse[:, first - start : last - start]
        self._balanced = None

    def scores(self, arrivals: np.ndarray, length: int) -> np.ndarray:
        """The semblance (moveouts, length) of pulses that begin at some arrivals, or so many network samples later.

        It is the mean product of neighbours' motion (Neidell and Taner 1971), once each has been brought to unit power,
        so that a strong wave that crosses the moveout counts no more than any other sample. It is given in standard
        deviations of that of incoherent noise.

        Args:
            arrivals: of each moveout (moveouts, receivers).
            length: how many times are tried.
        """
        span = length + len(_PULSE_TAPER) - 1
        windows = sliding_window_view(self._balanced_motion(), span, axis=-1)  # (receivers, halves, 3, starts, span)
        starts, halves = np.divmod(np.rint(HALVES * (arrivals - self.start)).astype(int), HALVES)
        is_recorded = (starts >= 0) & (starts < windows.shape[3])
        receivers = np.arange(len(windows))
        aligned = windows[receivers, halves, :, starts * is_recorded]  # (moveouts, receivers, 3, span)
        aligned[~is_recorded] = 0
        aligned = aligned.reshape(*arrivals.shape, -1)

        products = np.einsum("mrt,mrt->mt", aligned, self.neighbours.is_pair @ aligned)
        by_sample = products.reshape(len(arrivals), 3, span).sum(axis=1)
        semblance = sliding_window_view(by_sample, len(_PULSE_TAPER), axis=-1) @ _PULSE_TAPER
        pairs = self.neighbours.count
        return semblance / (2 * pairs) * np.sqrt(_INDEPENDENT_PRODUCTS * pairs)

    def _balanced_motion(self) -> np.ndarray:
        """After automatic gain control, with the half samples apart: (receivers, halves, 3, network samples)."""
        if self._balanced is None:
            power = running_mean(np.square(self._motion, dtype=float).sum(axis=1), _GAIN_REACH, _GAIN_REACH)
            least_power = np.finfo(np.float32).eps * power.mean() + TINY  # a running sum is no more exact
            balanced = self._motion / np.sqrt(np.maximum(power, least_power)).astype(np.float32)[:, None]
            by_halves = balanced.reshape(len(balanced), 3, -1, HALVES)
            self._balanced = np.ascontiguousarray(by_halves.transpose(0, 3, 1, 2))
        return self._balanced
