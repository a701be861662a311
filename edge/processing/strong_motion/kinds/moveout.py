"""Whether a motion's onsets cross the array as the waves of one source in the rock do."""

from dataclasses import dataclass, field

import numpy as np

from edge.numerics import TINY, median, medians
from edge.processing.strong_motion.kinds.waves import Waves
from edge.processing.strong_motion.kinds.window import MotionWindow
from edge.site.site import Site
from edge.site.velocity import P, S

_DIRECTIONS = 160  # from the middle of the array to the trial sources
_DISTANCES = (0.25, 0.5, 0.9, 1.6, 3.5, 12.0)  # of the trial sources, over the aperture
_REWEIGHTINGS = 2  # of the plane's fit, which make it robust
_LEAST_SAMPLES = 0.5  # is added to a time ahead of its logarithm


def _unit_vectors(count: int) -> np.ndarray:
    """Directions (count, 3) that cover the sphere evenly: a Fibonacci lattice (Gonzalez 2010)."""
    down = 1 - (2 * np.arange(count) + 1) / count
    azimuth = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    across = np.sqrt(1 - down**2)
    return np.column_stack([across * np.sin(azimuth), across * np.cos(azimuth), down])


@dataclass(frozen=True)
class TrialSources:
    """Points in the rock around an array, with the traveltimes of straight rays. They need no tables."""

    position_m: np.ndarray  # (sources, 3)
    site: Site
    _time_s: dict[int, np.ndarray] = field(default_factory=dict)  # (2, sources), to each receiver that was asked for

    @classmethod
    def around(cls, site: Site) -> "TrialSources":
        """From within the array to so far away that the waves are plane."""
        receivers_m = site.receivers.position_m
        aperture_m = max(float(np.linalg.norm(np.ptp(receivers_m, axis=0))), 1.0)
        offsets = np.concatenate([distance * _unit_vectors(_DIRECTIONS) for distance in _DISTANCES])
        position_m = receivers_m.mean(axis=0) + aperture_m * offsets
        return cls(position_m[position_m[:, 2] > site.region_m[0, 2]], site)

    def time_s(self, receivers: np.ndarray) -> np.ndarray:
        """The traveltimes (2, sources, receivers) of P and S, to the receivers with these indices at the site."""
        for receiver in set(receivers.tolist()) - set(self._time_s):
            self._time_s[receiver] = self._straight_times_s(self.site.receivers.position_m[receiver])
        return np.stack([self._time_s[receiver] for receiver in receivers.tolist()], axis=-1)

    def _straight_times_s(self, receiver_m: np.ndarray) -> np.ndarray:
        model = self.site.model
        distance_m = np.linalg.norm(self.position_m - receiver_m, axis=-1)
        thickness_m = model.thickness_between(self.position_m[:, 2] + 1, receiver_m[2]) + TINY
        mean_slowness = thickness_m @ (1 / model.speed_m_s).T / thickness_m.sum(axis=-1, keepdims=True)
        return mean_slowness.T * distance_m


@dataclass(frozen=True)
class SourceFit:
    """The trial source that fits some onsets best."""

    position_m: np.ndarray
    phase: int
    misfit_s: float  # the median residual


def fit_source(sources: TrialSources, receivers: np.ndarray, onset_s: np.ndarray) -> SourceFit:
    """Fit onsets that are mostly of one phase. Any that fit the other phase of that source count as fitted too.

    Args:
        sources: the candidates.
        receivers: the indices at the site of the receivers that have onsets.
        onset_s: their times.
    """
    delay_s = onset_s - sources.time_s(receivers)
    origin_s = medians(delay_s)[..., None]
    residual_s = np.minimum(np.abs(delay_s - origin_s), np.abs(delay_s[::-1] - origin_s))
    capped_s = np.minimum(residual_s, np.ptp(onset_s) / 4).mean(axis=-1)
    phase, source = np.unravel_index(capped_s.argmin(), capped_s.shape)
    return SourceFit(sources.position_m[source], int(phase), median(residual_s[phase, source]))


def fit_plane(position_m: np.ndarray, onset_s: np.ndarray) -> tuple[np.ndarray, float]:
    """The slowness vector (3,) of the plane wave that fits some onsets best, and its median residual in seconds.

    The slowness has no part along any direction in which the array is thin.
    """
    offset_m = position_m - position_m.mean(axis=0)
    scale_m = np.abs(offset_m).max() + 1
    design = np.column_stack([offset_m / scale_m, np.ones(len(offset_m))])
    weight = np.ones(len(onset_s))
    for _ in range(1 + _REWEIGHTINGS):
        solution = np.linalg.lstsq(design * weight[:, None], onset_s * weight, rcond=0.03)[0]
        residual_s = np.abs(onset_s - design @ solution)
        weight = 1 / np.hypot(1, residual_s / (2 * median(residual_s) + TINY))
    return solution[:3] / scale_m, median(residual_s)


def moveout_features(
    window: MotionWindow, waves: Waves, onsets: np.ndarray, sources: TrialSources
) -> tuple[dict[str, float], SourceFit]:
    """The features of one wave's onsets, and its likeliest source.

    Args:
        window: the motion.
        waves: says which receivers it shook.
        onsets: samples (receivers,).
        sources: the trial sources.
    """
    is_shaken = waves.is_shaken
    onset_s = onsets[is_shaken] / window.rate_hz
    position_m = window.position_m[is_shaken]
    period_s = waves.period / window.rate_hz
    least_s = _LEAST_SAMPLES / window.rate_hz
    source = fit_source(sources, window.receivers[is_shaken], onset_s)
    slowness, plane_misfit_s = fit_plane(position_m, onset_s)
    spread_s = median(np.abs(onset_s - median(onset_s))) + least_s
    misfit_s = source.misfit_s + least_s

    step_s = np.abs(onsets - onsets[window.neighbour])[is_shaken] / window.rate_hz
    shear_step_s = window.spacing_m[is_shaken] / window.speed_m_s[S]
    distance_m = np.linalg.norm(position_m - source.position_m, axis=1)
    features = {
        "spread_over_crossing": np.log(spread_s / window.crossing_s),
        "spread_over_period": np.log(spread_s / period_s),
        "spread_samples": np.log(spread_s * window.rate_hz),
        "source_misfit_over_spread": np.log(misfit_s / spread_s),
        "source_misfit_over_period": np.log(misfit_s / period_s),
        "source_misfit_over_crossing": np.log(misfit_s / window.crossing_s),
        "plane_over_source_misfit": np.log((plane_misfit_s + least_s) / misfit_s),
        "plane_slowness": np.linalg.norm(slowness) * window.speed_m_s[S],
        "downward_slowness": slowness[2] * window.speed_m_s[P],
        "neighbour_slowness": np.log(median((step_s + least_s) / shear_step_s)),
        "too_slow_share": np.mean(step_s > shear_step_s + period_s / 2),
        "source_phase": source.phase,
        "source_distance": np.log(distance_m.mean() / window.aperture_m),
        "source_depth": (source.position_m[2] - position_m[:, 2].mean()) / distance_m.mean(),
    }
    return features, source
