"""The onsets of SH and SV, each on the trace that is rotated to its direction.

The networks pick one S wave on each receiver. The other one is what fixes the vertical S velocity and delta.
"""

from collections.abc import Sequence

import numpy as np

from calibration.shots.arrivals import ShotArrivals, sh_directions
from calibration.shots.finding import ShotRecord
from calibration.shots.inversion import Inversion
from calibration.shots.orientation import rays_to_receivers
from edge.numerics import TINY
from edge.site.velocity import SH, SV, P, S

# In network samples:
_PULSE = 10  # after an onset, in which the wave's amplitude is measured
_QUIET = 12  # before an onset, in which what precedes it is
_MARGIN = 3  # that an onset may miss its computed time by, beyond the model's error
_SAME_WAVE = 3  # within which an onset and a pick are of one wave

_SEARCH_SIGMAS = 3.0  # of the computed time, on either side of it
# Of the time between SH and SV. Picks of one wave give the other's time only through the anisotropy, and statics take
# up much of that, so the linearised errors are too small.
_SPLITTING_ERROR = 0.4
_MIN_SNR = 4.0  # the RMS after an onset, over that before it
_MIN_SHARE = 0.15  # of the three components' energy; less may have leaked from another wave
_AIC_FLOOR = 3e-3  # of the wave's power; with none, the stronger a wave is, the earlier it is picked
_MIN_PAIRS = 5  # of an onset and a pick of the same wave, that tie the two methods together
_ERROR_FACTOR = 1.5  # an onset's error, over that of a typical S pick


def _aic_split(trace: np.ndarray) -> int:
    """The first sample of signal in a trace that ends in it, by the criterion of Maeda (1985)."""
    energy = np.cumsum(np.square(trace, dtype=float))
    split = np.arange(2, len(trace) - 1)
    floor = _AIC_FLOOR * energy[-1] / _PULSE + TINY
    before = energy[split - 1] / split + floor
    after = (energy[-1] - energy[split - 1]) / (len(trace) - split) + floor
    return int(split[np.argmin(split * np.log(before) + (len(trace) - split) * np.log(after))])


def _onset(motion: np.ndarray, direction: np.ndarray, earliest: float, latest: float) -> float:
    """The onset of the strongest wave along a direction, in samples; NaN if there is no clear one.

    Args:
        motion: one receiver's traces (3, samples), east, north and up.
        direction: the wave's unit vector (3,).
        earliest: the first sample at which it may begin.
        latest: the last.
    """
    trace = direction @ motion
    first = max(int(earliest), _QUIET + _PULSE)
    end = min(int(latest) + _PULSE, len(trace) - _PULSE)
    if first >= end:
        return np.nan
    peak = first + int(np.abs(trace[first:end]).argmax())
    start = peak - _PULSE - _QUIET
    onset = start + _aic_split(trace[start : peak + _MARGIN])

    wave = slice(onset, onset + _PULSE)
    power = np.square(trace[wave]).mean()
    power_before = np.square(trace[max(onset - _QUIET, 0) : onset]).mean()
    is_clear = power > _MIN_SNR**2 * power_before
    is_polarized = power > _MIN_SHARE * np.square(motion[:, wave]).sum(axis=0).mean()
    return onset if is_clear and is_polarized and earliest <= onset <= latest else np.nan


def with_shear_onsets(inversion: Inversion, records: Sequence[ShotRecord]) -> ShotArrivals:
    """An inversion's arrivals, with the onsets of SH and SV that lie near its computed times.

    Args:
        inversion: of the picks, with the anisotropy free.
        records: the waveforms of its shots.
    """
    site = inversion.site
    arrivals = inversion.arrivals
    sh = sh_directions(site, arrivals.positions_m)
    sv = np.cross(sh, rays_to_receivers(site, arrivals.positions_m))
    directions = np.stack([sh, sv], axis=1)
    half_width_s = _SEARCH_SIGMAS * inversion.time_errors_s(arrivals.positions_m)[:, SH:]

    onset_s = np.full(half_width_s.shape, np.nan)
    for shot, record in enumerate(records):
        motion = record.rotated(site)
        computed = (inversion.computed_s[shot] - record.traces_start_s) * record.rate_hz
        half_width = half_width_s[shot] * record.rate_hz + _MARGIN
        half_width += _SPLITTING_ERROR * np.abs(computed[SV] - computed[SH])
        earliest = np.maximum(computed[SH:] - half_width, computed[P] + _PULSE)
        latest = computed[SH:] + half_width
        for wave, receiver in np.argwhere(np.tile(record.is_oriented(site), (2, 1))):
            index = wave, receiver
            onset = _onset(motion[receiver], directions[shot][index], earliest[index], latest[index])
            onset_s[shot][index] = record.traces_start_s + onset / record.rate_hz

    # The band-pass filter delays an onset, and the networks allow for that.
    lag_s = onset_s - arrivals.time_s[:, S, None]
    is_same_wave = np.abs(lag_s) < _SAME_WAVE / records[0].rate_hz
    if is_same_wave.sum() < _MIN_PAIRS:
        return arrivals
    pick_sigma_s = np.median(arrivals.sigma_s[:, S][np.isfinite(arrivals.time_s[:, S])])
    return arrivals.with_onsets(onset_s - lag_s[is_same_wave].mean(), _ERROR_FACTOR * float(pick_sigma_s))
