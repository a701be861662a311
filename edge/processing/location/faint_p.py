"""The likelihood of a P wave too faint to pick, from its energy stacked along each trial moveout and ray direction."""

from collections.abc import Iterable

import numpy as np

from edge.numerics import MAD_TO_SIGMA, padded, running_mean
from edge.processing.location.locator import Locator
from edge.processing.waveforms.traces import BESIDE_GAP, Traces, cut
from edge.site.boxes import is_inside
from edge.site.tables import Rays
from edge.site.velocity import P, S

# In network samples:
_PULSE_LENGTH = 8  # of a P wave
_PULSE_CENTRE = _PULSE_LENGTH / 2 + 1.5  # after its arrival, with one sample of padding and a half for the rounding
_CODA_LENGTH = 130  # after another event's S wave, that are left out

_INDEPENDENT_SAMPLES = 3.0  # in a pulse
_BLUR_WIDTH = 1.5  # times the blur of the S-P time, by which a cell lengthens the pulse
_PULSE_SNRS = np.array([0.0, 0.5, 1.5], np.float32)  # the ratios of pulse power to noise power that are tried
_LOG_PRIOR = np.log([0.5, 0.3, 0.2])  # of each of them
_MIN_NOISE = 0.7  # of a channel's long-term noise, that the window is taken to have
_MAX_AMPLITUDE = 4  # times the noise, so that a knock on one tool does not outweigh the whole string
_COMPONENT_PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))  # of east, north and up, in a covariance matrix


def _median_amplitude(motion: np.ndarray) -> np.ndarray:
    """The median absolute value (..., 1) of the samples that are not zero. Zeros are gaps, or have been muted."""
    ordered = np.sort(np.abs(motion), axis=-1)
    zeros = (ordered == 0).sum(axis=-1, keepdims=True)
    last = ordered.shape[-1] - 1
    middle_pair = np.concatenate([zeros + last, zeros + last + 1], axis=-1) // 2
    middle_values = np.take_along_axis(ordered, np.minimum(middle_pair, last), axis=-1)
    return middle_values.mean(axis=-1, keepdims=True)


def _excess_covariance(motion: np.ndarray, is_oriented: np.ndarray) -> np.ndarray:
    """The products (component pairs, receivers, samples) of the components, less their mean in noise.

    A product of two different components is doubled, as it stands twice in the covariance matrix.

    Args:
        motion: (receivers, 3, samples) east, north and up, in units of the noise.
        is_oriented: the receivers whose directions are known.
    """
    excess = np.stack([motion[:, first] * motion[:, second] for first, second in _COMPONENT_PAIRS])
    excess[3:] *= 2
    is_recorded = (motion != 0).any(axis=1)
    excess[:3] -= is_recorded
    # A tool of unknown direction shows a third of its power along any ray.
    excess[:3, ~is_oriented] = excess[:3, ~is_oriented].mean(axis=0)
    excess[3:, ~is_oriented] = 0
    return excess


class FaintP:
    """A `Likelihood` for an event of which only S was picked.

    Args:
        traces: hold the event.
        locator: gives the slownesses of P and S, and the box in which they are of use.
        s_samples: the S arrivals (receivers,) in the traces.
        search_samples: how far ahead of S the P wave may lie.
        other_arrivals: the arrivals (2, receivers) of other events, whose waves and coda are muted.
    """

    def __init__(
        self,
        traces: Traces,
        locator: Locator,
        s_samples: np.ndarray,
        search_samples: int,
        other_arrivals: Iterable[np.ndarray],
    ) -> None:
        self._s_minus_p_s_m = locator.slowness_s_m[S] - locator.slowness_s_m[P]
        self._reach_m = locator.site.reach_m
        self._rate_hz = traces.rate_hz
        self._starts = np.rint(s_samples).astype(int) - search_samples - 2 * _PULSE_LENGTH
        length = search_samples + _PULSE_LENGTH

        motion = cut(traces.filtered, self._starts, length) * traces.gain
        is_after_gap = cut(traces.near_gaps(after=BESIDE_GAP), self._starts, length)
        motion *= ~is_after_gap[:, None]
        samples = self._starts[:, None] + np.arange(length)
        for other_p, other_s in other_arrivals:
            is_before = samples < other_p[:, None] - _PULSE_LENGTH
            is_after = samples > other_s[:, None] + _CODA_LENGTH
            motion *= (is_before | is_after)[:, None]

        noise = np.maximum(MAD_TO_SIGMA * _median_amplitude(motion), _MIN_NOISE)
        motion = traces.axes @ np.clip(motion / noise, -_MAX_AMPLITUDE, _MAX_AMPLITUDE)
        self._excess = padded(_excess_covariance(motion, traces.oriented), 1, 1)
        self._smoothed_by_width: dict[int, np.ndarray] = {}

    def __call__(self, rays: Rays, origin_s: np.ndarray, blur_m: float) -> np.ndarray:
        """The negative log likelihood ratio of a P wave at each point's arrivals, against noise alone.

        This is the energy detector for a Gaussian signal in Gaussian noise, averaged over a few signal-to-noise ratios.
        For a ratio s, a sample x in units of the noise adds (x² s / (1 + s) - ln(1 + s)) / 2 to the log ratio.
        """
        width = _PULSE_LENGTH + round(_BLUR_WIDTH * blur_m * self._s_minus_p_s_m * self._rate_hz)
        receivers = self._excess.shape[1]
        power = self._excess_along_rays(rays, origin_s, width).sum(axis=0) + receivers
        snr = _PULSE_SNRS[:, None] * (_PULSE_LENGTH / width)  # a longer window dilutes the same pulse
        per_sample = power * snr / (1 + snr) - receivers * np.log1p(snr)
        independent_samples = _INDEPENDENT_SAMPLES * width / _PULSE_LENGTH
        log_ratio = independent_samples / 2 * per_sample + _LOG_PRIOR[:, None]  # (ratios, points)

        largest = log_ratio.max(axis=0)  # is taken out, so that the exponentials do not overflow
        misfit = -largest - np.log(np.exp(log_ratio - largest).sum(axis=0))
        # So far ahead of S as a more distant source's P would lie, energy is nearly always some earlier event's.
        return np.where(is_inside(self._reach_m, rays.points_m), misfit, 0)

    def _smoothed(self, width: int) -> np.ndarray:
        """The excess covariance (component pairs, receivers * samples), averaged over `width` samples."""
        if width not in self._smoothed_by_width:
            smoothed = running_mean(self._excess, width // 2, (width - 1) // 2)
            self._smoothed_by_width[width] = smoothed.reshape(len(_COMPONENT_PAIRS), -1)
        return self._smoothed_by_width[width]

    def _excess_along_rays(self, rays: Rays, origin_s: np.ndarray, width: int) -> np.ndarray:
        """The excess power (receivers, points) along each ray, over `width` samples at its P arrival."""
        _, receivers, length = self._excess.shape
        arrival_samples = (rays.time_s[P] + origin_s) * self._rate_hz
        to_pulse_centre = (_PULSE_CENTRE - self._starts[:, None]).astype(np.float32)
        index = np.clip(arrival_samples + to_pulse_centre, 0, length - 1).astype(np.intp)
        index += np.arange(receivers)[:, None] * length
        ee, nn, uu, en, eu, nu = self._smoothed(width).take(index, axis=1)

        # The quadratic form of the covariance with the ray's direction.
        east = rays.sin_azimuth * rays.sin_incidence[P]
        north = rays.cos_azimuth * rays.sin_incidence[P]
        up = rays.cos_incidence[P]
        east_terms = east * (ee * east + en * north + eu * up)
        north_terms = north * (nn * north + nu * up)
        return east_terms + north_terms + uu * up**2
