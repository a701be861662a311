"""MLReal (Alkhalifah and others): synthetic and field windows are each given the other's spectrum."""

import numpy as np
from numpy import fft

from edge.numerics import TINY
from edge.processing.location.neural.view import MARGIN, View

_GATE = np.hanning(2 * MARGIN + 3)[1:-1].astype(np.float32)
_FEWEST_MIDDLE = 3  # receivers among which the reference is chosen, where a quarter would be fewer
_NOISE_GAIN = 1.5  # the reference is weakened by it, which leaves the noise at about its old level


def transform(spectra: np.ndarray, reference: np.ndarray, other_power: np.ndarray | float) -> np.ndarray:
    """Equations 1 and 2: correlation with a reference trace, and convolution with the other side's autocorrelation."""
    return fft.irfft(spectra * (reference.conj() * other_power))


def short_power(motion: np.ndarray) -> np.ndarray:
    """The spectrum (windows, frequencies) of each window's mean autocorrelation, at the lags that hold the wavelet."""
    length = motion.shape[-1]
    mean_power = np.square(np.abs(fft.rfft(motion))).mean(axis=(1, 2))
    autocorrelation = fft.irfft(mean_power, length)
    power = np.abs(fft.rfft(autocorrelation * _about_zero(_GATE, length)))
    return (power / (power.max(axis=-1, keepdims=True) + TINY)).astype(np.float32)


def _about_zero(gated: np.ndarray, length: int) -> np.ndarray:
    """A gate's samples (..., gate) in a circular trace of `length`, with their middle at time zero."""
    padding = [(0, 0)] * (gated.ndim - 1) + [(0, length - len(_GATE))]
    return np.roll(np.pad(gated, padding), -MARGIN, axis=-1)


def _reference(view: View, motion: np.ndarray) -> np.ndarray:
    """The loudest channel of the middle receivers in each window, gated about S: (windows, gate).

    Ungated, its P would meet the others' S and bury the true P.
    """
    count, receivers, _, length = motion.shape
    from_middle_m = np.linalg.norm(view.position_m - view.position_m.mean(axis=0), axis=1)
    middle = np.argsort(from_middle_m)[: max(receivers // 4, _FEWEST_MIDDLE)]
    s_onset = np.rint(view.moveout - view.lead).astype(int)[middle, None]
    s_peak = s_onset + MARGIN // 4
    gate = np.clip(s_peak + np.arange(-MARGIN, MARGIN + 1), 0, length - 1)
    gated = np.take_along_axis(motion[:, middle], gate[None, :, None], axis=-1) * _GATE
    channels = gated.reshape(count, -1, len(_GATE))
    loudest = np.square(channels).sum(axis=-1).argmax(axis=1)
    return channels[np.arange(count), loudest]


def adapt(view: View, motion: np.ndarray, other_power: np.ndarray | None) -> np.ndarray:
    """Windows (windows, receivers, 3, length) transformed, with noise at about the level that it had.

    `other_power` is the other side's `short_power`, for all windows or for each; None leaves the convolution out.
    """
    reference = fft.rfft(_about_zero(_reference(view, motion), motion.shape[-1]))
    power = 1.0 if other_power is None else other_power
    rms_gain = np.sqrt(np.square(np.abs(reference) * power).mean(axis=-1, keepdims=True))
    reference /= rms_gain * _NOISE_GAIN + TINY
    return transform(fft.rfft(motion), (reference * power)[:, None, None], 1.0).astype(np.float32)
