"""MLReal (Alkhalifah and others): synthetic and field windows are each given the other's spectrum."""

import numpy as np
from numpy import fft

from edge.stages.location.networks.view import MARGIN, View

_GATE = np.hanning(2 * MARGIN + 3)[1:-1].astype(np.float32)


def transform(spectra: np.ndarray, reference: np.ndarray, other_power: np.ndarray | float) -> np.ndarray:
    """Equations 1 and 2: correlation with a reference trace, and convolution with the other side's autocorrelation."""
    return fft.irfft(spectra * (reference.conj() * other_power))


def short_power(motion: np.ndarray) -> np.ndarray:
    """The spectrum (windows, frequencies) of each window's mean autocorrelation, at the lags that hold the wavelet."""
    length = motion.shape[-1]
    lags = fft.irfft(np.square(np.abs(fft.rfft(motion))).mean(axis=(1, 2)), length)
    taper = np.roll(np.pad(_GATE, (0, length - len(_GATE))), -MARGIN)
    power = np.abs(fft.rfft(lags * taper))
    return (power / (power.max(axis=-1, keepdims=True) + 1e-30)).astype(np.float32)


def adapt(view: View, motion: np.ndarray, other_power: np.ndarray | None) -> np.ndarray:
    """Windows (windows, receivers, 3, length) transformed, with noise at about the level that it had.

    The reference is the loudest channel of the middle receivers, gated about S. Ungated, its P would
    meet the others' S and bury the true P.
    """
    count, receivers, _, length = motion.shape
    middle = np.argsort(np.linalg.norm(view.position_m - view.position_m.mean(axis=0), axis=1))[
        : max(receivers // 4, 3)
    ]
    at = np.rint(view.moveout - view.lead).astype(int)[middle, None] + np.arange(-MARGIN, MARGIN + 1) + MARGIN // 4
    gated = np.take_along_axis(motion[:, middle], np.clip(at, 0, length - 1)[None, :, None], axis=-1) * _GATE
    gated = gated.reshape(count, -1, len(_GATE))
    loudest = gated[np.arange(count), np.square(gated).sum(axis=-1).argmax(axis=1)]
    reference = fft.rfft(np.roll(np.pad(loudest, ((0, 0), (0, length - len(_GATE)))), -MARGIN, axis=1))
    power = 1.0 if other_power is None else other_power
    reference /= np.sqrt(np.square(np.abs(reference) * power).mean(axis=-1, keepdims=True)) * 1.5 + 1e-20
    return transform(fft.rfft(motion), (reference * power)[:, None, None], 1.0).astype(np.float32)
