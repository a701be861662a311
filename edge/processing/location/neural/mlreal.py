"""MLReal (Alkhalifah and others): domain adaptation that gives synthetic and field windows each other's spectrum."""

import numpy as np
from numpy import fft

from edge.numerics import TINY
from edge.processing.location.neural.view import MARGIN, View

_TAPER = np.hanning(2 * MARGIN + 3)[1:-1].astype(np.float32)  # a Hann window of `MARGIN` samples on either side
_ONSET_TO_PEAK = MARGIN // 4  # network samples, of an S wave
_CENTRAL_PART = 4  # the reference trace is chosen among the receivers nearest the array's centre: one in so many
_MIN_CENTRAL_RECEIVERS = 3
_NOISE_GAIN = 1.5  # the reference trace is divided by it, which leaves the noise at about its former level


def transform(spectra: np.ndarray, reference: np.ndarray, other_power: np.ndarray | float) -> np.ndarray:
    """Equations 1 and 2: correlation with a reference trace, and convolution with the other domain's autocorrelation.

    Args:
        spectra: of the traces.
        reference: the spectrum of the reference trace.
        other_power: the power spectrum of the other domain.
    """
    return fft.irfft(spectra * (reference.conj() * other_power))


def short_power(motion: np.ndarray) -> np.ndarray:
    """The power spectrum (windows, frequencies) of the wavelet in each window (receivers, 3, samples), scaled to one.

    It is that of the traces' mean autocorrelation, tapered to short lags.
    """
    length = motion.shape[-1]
    mean_power = np.square(np.abs(fft.rfft(motion))).mean(axis=(1, 2))
    autocorrelation = fft.irfft(mean_power, length)
    tapered = autocorrelation * _centred_on_zero(_TAPER, length)
    power = np.abs(fft.rfft(tapered))
    peak_power = power.max(axis=-1, keepdims=True)
    return (power / (peak_power + TINY)).astype(np.float32)


def _centred_on_zero(tapered: np.ndarray, length: int) -> np.ndarray:
    """Samples (..., taper) placed in a circular trace of `length` samples, with their middle at time zero."""
    padding = [(0, 0)] * tapered.ndim
    padding[-1] = (0, length - len(_TAPER))
    return np.roll(np.pad(tapered, padding), -MARGIN, axis=-1)


def _reference_trace(view: View, motion: np.ndarray) -> np.ndarray:
    """The strongest channel of the central receivers in each window, tapered about S: (windows, taper).

    With no taper, its P wave would correlate with the other traces' S waves, and bury their true P.
    """
    windows, receivers, _, length = motion.shape
    from_centre_m = np.linalg.norm(view.position_m - view.position_m.mean(axis=0), axis=1)
    central_count = max(receivers // _CENTRAL_PART, _MIN_CENTRAL_RECEIVERS)
    central = np.argsort(from_centre_m)[:central_count]

    s_onsets = np.rint(view.moveout - view.lead).astype(int)
    s_peaks = s_onsets[central, None] + _ONSET_TO_PEAK
    samples = np.clip(s_peaks + np.arange(-MARGIN, MARGIN + 1), 0, length - 1)
    tapered = np.take_along_axis(motion[:, central], samples[None, :, None], axis=-1) * _TAPER

    channels = tapered.reshape(windows, -1, len(_TAPER))
    strongest = np.square(channels).sum(axis=-1).argmax(axis=1)
    return channels[np.arange(windows), strongest]


def adapt(view: View, motion: np.ndarray, other_power: np.ndarray | None) -> np.ndarray:
    """Windows after MLReal's transform, with their noise at about the level that it had.

    Args:
        view: says where S lies in a window.
        motion: the windows (windows, receivers, 3, samples).
        other_power: the other domain's `short_power`, for all windows or for each. None leaves the convolution out.
    """
    length = motion.shape[-1]
    reference = fft.rfft(_centred_on_zero(_reference_trace(view, motion), length))
    power = 1.0 if other_power is None else other_power
    gain = np.abs(reference) * power
    rms_gain = np.sqrt(np.square(gain).mean(axis=-1, keepdims=True))
    reference /= rms_gain * _NOISE_GAIN + TINY
    operator = (reference * power)[:, None, None]
    return transform(fft.rfft(motion), operator, 1.0).astype(np.float32)
