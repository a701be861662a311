"""When a motion begins and peaks on each receiver, and its period."""

from dataclasses import dataclass

import numpy as np

from edge.numerics import TINY, median
from edge.processing.strong_motion.kinds.window import MotionWindow

_EARLY_S = 0.15  # ahead of the window's onset, from which a first break is looked for
_BACKGROUND_QUANTILE = 0.9  # of the amplitudes before that
_BREAK_OVER_BACKGROUND = 3.0
_BREAK_SHARES = (0.03, 0.5)  # of a receiver's peak, between which the level of its first break is kept
_MAIN_SHARE = 0.5  # of its peak, that the main wave reaches
_SHAKEN_OVER_BACKGROUND = 4.0
_FEWEST_SHAKEN = 3  # receivers; with fewer, those that stand highest count as shaken


@dataclass(frozen=True)
class Waves:
    """Arrays have one value for each of a window's receivers. Times are samples of that window."""

    start: int  # all before this is background
    background: np.ndarray
    peak: np.ndarray
    first_break: np.ndarray  # of P, if it stands out of the background
    main_onset: np.ndarray  # of the largest wave, which is mostly S
    is_shaken: np.ndarray
    period: float  # on the typical shaken receiver

    @classmethod
    def of(cls, window: MotionWindow) -> "Waves":
        """Those of a window."""
        start = window.onset - round(_EARLY_S * window.rate_hz)
        background = np.quantile(window.amplitude[:, start // 3 : start], _BACKGROUND_QUANTILE, axis=1)
        amplitude = window.amplitude[:, start:]
        peak = amplitude.max(axis=1)
        least_share, most_share = _BREAK_SHARES
        break_level = np.clip(_BREAK_OVER_BACKGROUND * background, least_share * peak, most_share * peak)

        over_background = peak / background
        lowest_of_highest = np.sort(over_background)[-_FEWEST_SHAKEN]
        is_shaken = over_background >= min(_SHAKEN_OVER_BACKGROUND, lowest_of_highest)
        return cls(
            start=start,
            background=background,
            peak=peak,
            first_break=start + (amplitude >= break_level[:, None]).argmax(axis=1),
            main_onset=start + (amplitude >= _MAIN_SHARE * peak[:, None]).argmax(axis=1),
            is_shaken=is_shaken,
            period=median(rms_periods(window.recorded[is_shaken, :, start:])),
        )


def rms_periods(motion: np.ndarray) -> np.ndarray:
    """The period in samples (receivers,) of motion (receivers, 3, samples), from its energy and its derivative's."""
    energy = np.square(motion).sum(axis=(1, 2), dtype=float) + TINY
    derivative_energy = np.square(np.diff(motion)).sum(axis=(1, 2), dtype=float) + TINY
    periods = 2 * np.pi * np.sqrt(energy / derivative_energy)
    return np.minimum(periods, 4 * motion.shape[-1])


def principal_axes(motion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unit axis (receivers, 3) of motion (receivers, 3, samples), and the share of its energy along that axis."""
    motion = motion.astype(float)
    energies, axes = np.linalg.eigh(motion @ motion.transpose(0, 2, 1))
    return axes[..., -1], energies[:, -1] / (energies.sum(axis=1) + TINY)
