"""An event's moment magnitude, local magnitude and peak ground velocity.

1. Fit Brune's spectrum to the S wave, in a window that grows until it holds the pulse. P is used instead if
   it has more than twice as many picks, or on verticals over the source. Near a node of S, where P has the higher
   peak, their moments are combined.
2. If S clipped, use the receivers on which it did not, or else the P wave.
3. If anything clipped, work out the least moment that the clipped windows of S or of P prove, and give no less.

Receivers on which a gap cut the waves are left out. If that leaves under half, the remaining samples give only
a lower bound, which `gap_bound.py` works out. Near a threshold, an electrical transient counts as a gap.
"""

from dataclasses import dataclass, replace

import numpy as np

from edge.catalogue.records import Size
from edge.numerics import median
from edge.processing.magnitude.electrical import is_near_threshold, without_transients
from edge.processing.magnitude.gap_bound import GapBound, bound_across_gaps
from edge.processing.magnitude.gaps import Gaps
from edge.processing.magnitude.peaks import WoodAndersonPeaks, event_velocity_m_s
from edge.processing.magnitude.source import MW_PER_LN_MOMENT, RADIATION, moment_magnitude
from edge.processing.magnitude.spectral import (
    MIN_CYCLES,
    PRE_ONSET,
    SourceSpectrum,
    fit_source_spectrum,
    records_mostly_p,
    smallest_source,
)
from edge.processing.magnitude.waves import BELOW_BAND, LEAD_WINDOWS, Located, Waves
from edge.processing.waveforms.clipping import main_frequency
from edge.processing.waveforms.traces import Traces, cut
from edge.site import band
from edge.site.site import Site
from edge.site.velocity import P, S

_MIN_LENGTH = 3 * PRE_ONSET  # grid samples in a window
_GROWTH = 3  # from one window's length to the next
_SPREAD = 0.3  # of its traveltime: for so long, scattering spreads a wave's energy
_PLATEAU_CYCLES = 4.0  # of the corner frequency, in a window that shows the plateau
_MIN_USABLE_SHARE = 1 / 3  # of the receivers that have a response, for a fit
_NEAR_NODE = 1.0  # P over S in amplitude, which is a fifth in the usual direction
# Errors in the natural log of the moment.
_ROCK_ERROR = 0.3  # density, velocities and Q
_RADIATION_ERROR = (0.9, 0.55)  # of P and S, seen from one direction
_MAX_DISTANCE_ERROR = 2  # however poor the location
_LOBE_RAD = 0.45  # directions nearer than this see the same part of the radiation pattern
_MIN_DISTANCE_M = 1e-6  # keeps a direction finite for a source on a receiver


@dataclass(frozen=True)
class MagnitudeEstimate:
    """Magnitudes, and what limits them."""

    size: Size
    is_clipped: bool
    # The window does not reach below the corner frequency; or something clipped, and then either Mw is that of
    # the bound, or S is unusable on over a third of the receivers, or the array lies near a node of S.
    is_lower_bound: bool


@dataclass(frozen=True)
class _Fit:
    """A spectrum, and what it was fitted to."""

    spectrum: SourceSpectrum
    waves: Waves
    phase: int
    is_usable: np.ndarray  # (receivers,)

    @property
    def cycles(self) -> float:
        """Of the corner frequency, in the window."""
        return self.spectrum.corner_hz * self.waves.length / self.waves.rate_hz

    @property
    def has_plateau(self) -> bool:
        """Whether the window reaches below the corner frequency."""
        return self.cycles >= MIN_CYCLES


def _without_extrapolation(fit: _Fit) -> _Fit:
    """A fit that does not reach the plateau, with the moment that the measured spectrum proves.

    A smooth source's spectrum falls faster than Brune's, whose plateau then lies far too high. But the spectrum of a
    moment rate that is never negative nowhere exceeds the moment (Aki and Richards 2002, chapter 10).
    """
    moment_n_m = min(fit.spectrum.moment_n_m, fit.spectrum.highest_level_n_m)
    return replace(fit, spectrum=replace(fit.spectrum, moment_n_m=moment_n_m))


class _Fitter:
    """Fits one event's spectrum, in windows of any length."""

    def __init__(self, site: Site, traces: Traces, event: Located) -> None:
        self._site = site
        self._traces = traces
        self._event = event
        self._starts = np.rint(traces.on_grid(event.arrival_samples)).astype(int) - PRE_ONSET
        self.gaps = Gaps(traces, event, self._starts, self._wanted_length(S))

    def is_disturbed(self, phase: int, length: int) -> np.ndarray:
        """The receivers on which a gap ahead of a phase spoils its window of that length."""
        return self.gaps.is_disturbed(phase, LEAD_WINDOWS * length)

    def _max_length(self, phase: int) -> int:
        """The longest window in grid samples: up to S for P, and up to the end of the data for S."""
        traces = self._traces
        recorded = np.flatnonzero(traces.present[traces.alive].any(axis=0))
        end_of_data = (band.DECIMATION * recorded + 1).max(initial=0) + 1
        ends = self._starts[S] if phase == P else end_of_data
        return int(median(ends - self._starts[phase]))

    def _wanted_length(self, phase: int) -> int:
        """The shortest window that holds the bottom of the band, and a wave as scattering has spread it."""
        band_s = MIN_CYCLES / self._site.settings.signal.band_hz[0]
        spread_s = _SPREAD * float(median(self._event.travel_s[phase]))
        return int(max(band_s, spread_s) * self._traces.grid_hz + PRE_ONSET)

    def _first_length(self, phase: int) -> int:
        return min(self._wanted_length(phase), self._max_length(phase))

    def unclipped_fit(self, phase: int) -> _Fit | None:
        """A fit to the unclipped receivers, in the shortest window that holds the pulse. A shorter one saturates."""
        fit = None
        length = self._first_length(phase)
        max_length = self._max_length(phase)
        while length >= _MIN_LENGTH:
            waves = Waves(self._traces, self._starts, length)
            is_usable = waves.is_unclipped(phase) & ~self.is_disturbed(phase, length)
            if is_usable.sum() < _MIN_USABLE_SHARE * np.any(waves.is_measuring, axis=1).sum():
                break
            windows = waves.windows(phase, is_usable, self._site.settings.signal.band_hz)
            spectrum = fit_source_spectrum(self._site, self._event.position_m, self._event.travel_s[phase], windows)
            if spectrum:
                fit = _Fit(spectrum, waves, phase, is_usable)
            if fit is None or fit.cycles > _PLATEAU_CYCLES or length >= max_length:
                break
            length = min(_GROWTH * length, max_length)
        return _without_extrapolation(fit) if fit and not fit.has_plateau else fit

    def bound(self, phase: int) -> _Fit | None:
        """A lower bound from all receivers, clipped or not. None unless something clipped."""
        traces = self._traces
        if not traces.clipped.any():
            return None
        length = self._first_length(phase)
        max_length = self._max_length(phase)
        is_clipped_by_phase = [cut(traces.clipped, start, max(length, 1)).any(axis=-1) for start in self._starts]
        is_clipped = np.any(is_clipped_by_phase, axis=0)  # (receivers, 3)
        if length < _MIN_LENGTH or not (is_clipped & traces.sensors.calibrated).any():
            return None

        clipped_waves = cut(traces.raw, self._starts[phase], min(_GROWTH * length, max_length))[is_clipped]
        clipping_hz = main_frequency(clipped_waves) * traces.grid_hz
        plateau_length = _PLATEAU_CYCLES * traces.grid_hz / clipping_hz
        wanted_length = max(_GROWTH * length, plateau_length)
        length = int(min(wanted_length, max_length))
        clipping_hz = max(clipping_hz, MIN_CYCLES * traces.grid_hz / length)
        waves = Waves(traces, self._starts, length, clipping_hz / BELOW_BAND)
        is_usable = waves.is_complete(phase) & ~self.is_disturbed(phase, length)
        if not is_usable.any():
            return None
        windows = waves.windows(phase, is_usable, (0, np.inf))
        spectrum = smallest_source(
            self._site, self._event.position_m, self._event.travel_s[phase], windows, clipping_hz
        )
        return _Fit(spectrum, waves, phase, is_usable)


def _with_p(s_fit: _Fit, p_fit: _Fit | None) -> _Fit:
    """Near a node of S, P is strong. The sum of their squared radiation varies far less with direction.

    Each fit has divided by its phase's mean radiation. The weights undo that, and divide by the mean of the sum.
    """
    if p_fit is None or not p_fit.has_plateau:
        return s_fit
    moments_n_m = [p_fit.spectrum.moment_n_m, s_fit.spectrum.moment_n_m]
    moment_n_m = np.sqrt(np.average(np.square(moments_n_m), weights=np.square(RADIATION)))
    return replace(s_fit, spectrum=replace(s_fit.spectrum, moment_n_m=float(moment_n_m)))


def _with_p_bound(s_fit: _Fit, p_fit: _Fit | None) -> _Fit:
    """The higher moment of the two. P is the weaker wave, so clipping takes far less from it."""
    if p_fit is None:
        return s_fit
    moment_n_m = max(s_fit.spectrum.moment_n_m, p_fit.spectrum.moment_n_m)
    return replace(s_fit, spectrum=replace(s_fit.spectrum, moment_n_m=moment_n_m))


def _mw_error(site: Site, event: Located, fit: _Fit) -> float:
    """The standard error from the fit, the rock, the distance, and the array's coverage of the radiation pattern."""
    rays_m = site.receivers.position_m[fit.is_usable] - event.position_m
    distance_m = np.linalg.norm(rays_m, axis=1) + _MIN_DISTANCE_M
    directions = rays_m / distance_m[:, None]
    cosines = directions @ directions.T
    overlap = np.exp((cosines - 1) / _LOBE_RAD**2).mean()  # one over the number of distinct directions
    radiation_error = _RADIATION_ERROR[fit.phase] * np.sqrt(overlap)

    along_ray_m = np.sqrt(np.einsum("ri,ij,rj->r", directions, event.covariance_m2, directions))
    distance_error = min((along_ray_m / distance_m).mean(), _MAX_DISTANCE_ERROR)
    errors = fit.spectrum.error, _ROCK_ERROR, radiation_error, distance_error
    return float(MW_PER_LN_MOMENT * np.linalg.norm(errors))


def _best_fit(fitter: _Fitter, phase: int) -> tuple[_Fit | None, _Fit | None, bool]:
    """The fit that gives Mw, the lower bound if anything clipped, and whether the array lies near a node of S.

    Where the bound gives Mw, the first two are the same.
    """
    bound = fitter.bound(phase)
    fit = fitter.unclipped_fit(phase)
    if bound and not (fit and fit.has_plateau):
        fit = fitter.unclipped_fit(P)
    is_near_node = fit is not None and fit.phase == S and fit.waves.p_over_s > _NEAR_NODE
    if fit and is_near_node:
        fit = _with_p(fit, fitter.unclipped_fit(P))
    if bound is None:
        return fit, None, is_near_node

    # The receivers that did not clip may be those near a node, so the bound holds all the same.
    if fit and fit.has_plateau and fit.spectrum.moment_n_m > bound.spectrum.moment_n_m:
        return fit, bound, is_near_node
    if phase == S:
        bound = _with_p_bound(bound, fitter.bound(P))
    return bound, bound, is_near_node


def _is_lower_bound(fit: _Fit, bound: _Fit | None, is_near_node: bool) -> bool:
    """See `MagnitudeEstimate.is_lower_bound`."""
    if not fit.has_plateau:
        return True
    if bound is None:
        return False
    has_many_clipped = fit.phase == S and fit.is_usable.sum() < (1 - _MIN_USABLE_SHARE) * bound.is_usable.sum()
    # Near a node it is P that clipped, and S says little.
    return bool(fit is bound or has_many_clipped or is_near_node)


def estimate_magnitude(site: Site, traces: Traces, event: Located) -> MagnitudeEstimate | GapBound | None:
    """The magnitudes of a located event. None where no channel has a response, or the waves lie in the noise.

    Args:
        site: gives the rock, the receivers and the scale of local magnitude.
        traces: hold the event, at the site's own rate.
        event: its hypocentre and arrivals.
    """
    if not traces.is_measuring.any():
        return None
    estimate = _estimate(site, traces, event)
    if estimate and estimate.size and is_near_threshold(site, estimate.size):
        ground = without_transients(site, traces, event)
        if ground is not traces:
            return _estimate(site, ground, event)
    return estimate


def _estimate(site: Site, traces: Traces, event: Located) -> MagnitudeEstimate | GapBound | None:
    is_measuring = traces.is_measuring.any(axis=1)
    fitter = _Fitter(site, traces, event)
    is_lost = fitter.gaps.is_lost
    if is_lost[is_measuring].mean() > 1 / 2:
        return bound_across_gaps(site, traces, event, fitter.gaps)

    p_picks, s_picks = event.is_picked[:, ~is_lost].sum(axis=1)
    has_mostly_p = records_mostly_p(site, event.position_m, traces.is_measuring)[is_measuring].mean() > 1 / 2
    prefers_s = 2 * s_picks >= p_picks and not has_mostly_p
    fit, bound, is_near_node = _best_fit(fitter, S if prefers_s else P)
    if fit is None:
        return None
    is_lower_bound = _is_lower_bound(fit, bound, is_near_node)

    fits = [fit, bound] if bound else [fit]
    local_magnitudes = []
    for measured in fits:
        is_disturbed = fitter.is_disturbed(S, measured.waves.length)
        peaks = WoodAndersonPeaks(measured.waves, measured.spectrum, measured is bound, is_disturbed)
        local_magnitudes.append(peaks.local_magnitude(site, traces.axes, event.position_m))
    length = max(fitter.gaps.length, *(measured.waves.length for measured in fits))

    has_corner = fit.spectrum.is_corner_resolved and not is_lower_bound
    size = Size(
        mw=moment_magnitude(fit.spectrum.moment_n_m),
        corner_hz=fit.spectrum.corner_hz if has_corner else None,
        pgv_m_s=event_velocity_m_s(site, traces, fitter.gaps.starts, length),
        sigma_mw=None if is_lower_bound else _mw_error(site, event, fit),
        ml=max((ml for ml in local_magnitudes if ml is not None), default=None),
    )
    return MagnitudeEstimate(size, is_clipped=bound is not None, is_lower_bound=is_lower_bound)
