"""An event's size: moment magnitude, local magnitude and peak ground velocity.

1. Fit Brune's spectrum to the S wave, in a window that grows until it holds the pulse. P is used instead if
   it has more than twice as many picks. Near a node of S, where P has the higher peak, their moments are combined.
2. If S clipped, use the receivers on which it did not, or else the P wave.
3. If anything clipped, work out the least moment that the clipped windows of S or of P prove, and give no less.

Receivers on which a gap cut the waves are left out. If that leaves under half, the size is only the least that the
remaining samples prove, and `gap_bound.py` gives it.
"""

from dataclasses import dataclass, replace

import numpy as np

from edge.catalogue.records import Size
from edge.numerics import median
from edge.processing.magnitude.gap_bound import GapBound, bound_across_gaps
from edge.processing.magnitude.gaps import Gaps
from edge.processing.magnitude.peaks import Peaks
from edge.processing.magnitude.source import MW_PER_LN_MOMENT, RADIATION, moment_magnitude
from edge.processing.magnitude.spectral import LEAD, LEAST_CYCLES, Plateau, fit_plateau, least_plateau
from edge.processing.magnitude.waves import BELOW_BAND, LEAD_WINDOWS, Located, Waves
from edge.processing.waveforms.clipping import main_frequency
from edge.processing.waveforms.traces import Traces, cut
from edge.site import band
from edge.site.site import Site
from edge.site.velocity import P, S

_SHORTEST = 3 * LEAD  # grid samples in a window
_GROWTH = 3  # from one window's length to the next
_SPREAD = 0.3  # of its traveltime: for so long, scattering spreads a wave's energy
_PLATEAU_CYCLES = 4.0  # of the corner frequency, in a window that shows the plateau
_LEAST_SHARE = 1 / 3  # of the receivers that have a response, for a fit
_NEAR_NODE = 1.0  # P over S in amplitude, which is a fifth in the usual direction
# Errors in the natural log of the moment.
_ROCK_ERROR = 0.3  # density, velocities and Q
_RADIATION_ERROR = (0.9, 0.55)  # of P and S, seen from one direction
_MOST_DISTANCE_ERROR = 2
_LOBE_RAD = 0.45  # directions nearer than this see the same part of the radiation pattern
_NEAREST_M = 1e-6


@dataclass(frozen=True)
class MagnitudeEstimate:
    """A size, and what limits it."""

    size: Size
    clipped: bool
    # The window does not reach below the corner frequency; or something clipped, and then either the size is that of
    # the bound, or S is unusable on over a third of the receivers, or the array lies near a node of S.
    lower_bound: bool


@dataclass(frozen=True)
class _Fit:
    """A spectrum, and what it was fitted to."""

    plateau: Plateau
    waves: Waves
    phase: int
    usable: np.ndarray  # (receivers,)

    @property
    def cycles(self) -> float:
        """Of the corner frequency, in the window."""
        return self.plateau.corner_hz * self.waves.length / self.waves.rate_hz

    @property
    def shows_plateau(self) -> bool:
        """Whether the window reaches below the corner frequency."""
        return self.cycles >= LEAST_CYCLES


class _Fitter:
    """Fits one event's spectrum, in windows of any length."""

    def __init__(self, site: Site, traces: Traces, event: Located) -> None:
        self._site, self._traces, self._event = site, traces, event
        self._starts = np.rint(traces.on_grid(event.at)).astype(int) - LEAD
        self.gaps = Gaps(traces, event, self._starts, self._wanted_length(S))

    def disturbed(self, phase: int, length: int) -> np.ndarray:
        """The receivers on which a gap ahead of a phase spoils its window of that length."""
        return self.gaps.disturbed(phase, LEAD_WINDOWS * length)

    def _room(self, phase: int) -> int:
        """The longest window in grid samples: up to S for P, and up to the end of the data for S."""
        traces = self._traces
        recorded = np.flatnonzero(traces.present[traces.alive].any(axis=0))
        end_of_data = (band.DECIMATION * recorded + 1).max(initial=0) + 1
        ends = self._starts[S] if phase == P else end_of_data
        return int(median(ends - self._starts[phase]))

    def _wanted_length(self, phase: int) -> int:
        """The shortest window that holds the bottom of the band, and a wave as scattering has spread it."""
        band_s = LEAST_CYCLES / self._site.settings.signal.band_hz[0]
        spread_s = _SPREAD * float(median(self._event.travel_s[phase]))
        return int(max(band_s, spread_s) * self._traces.grid_hz + LEAD)

    def _first_length(self, phase: int) -> int:
        return min(self._wanted_length(phase), self._room(phase))

    def grown(self, phase: int) -> _Fit | None:
        """Of what did not clip, in the shortest window that holds the pulse: a shorter would cap the magnitude."""
        fit, length, room = None, self._first_length(phase), self._room(phase)
        while length >= _SHORTEST:
            waves = Waves(self._traces, self._starts, length)
            usable = waves.unclipped(phase) & ~self.disturbed(phase, length)
            if usable.sum() < _LEAST_SHARE * waves.channels.any(axis=1).sum():
                break
            windows = waves.windows(phase, usable, self._site.settings.signal.band_hz)
            if plateau := fit_plateau(self._site, self._event.position_m, self._event.travel_s[phase], windows):
                fit = _Fit(plateau, waves, phase, usable)
            if fit is None or fit.cycles > _PLATEAU_CYCLES or length >= room:
                break
            length = min(_GROWTH * length, room)
        return fit

    def bound(self, phase: int) -> _Fit | None:
        """The least that all receivers show, as they are. None unless something clipped."""
        traces = self._traces
        if not traces.clipped.any():
            return None
        length, room = self._first_length(phase), self._room(phase)
        in_windows = [cut(traces.clipped, start, max(length, 1)).any(axis=-1) for start in self._starts]
        clipped = np.any(in_windows, axis=0)  # (receivers, 3)
        if length < _SHORTEST or not (clipped & traces.sensors.calibrated).any():
            return None

        clipped_waves = cut(traces.raw, self._starts[phase], min(_GROWTH * length, room))[clipped]
        clipping_hz = main_frequency(clipped_waves) * traces.grid_hz
        length = int(min(max(_GROWTH * length, _PLATEAU_CYCLES * traces.grid_hz / clipping_hz), room))
        clipping_hz = max(clipping_hz, LEAST_CYCLES * traces.grid_hz / length)
        waves = Waves(traces, self._starts, length, clipping_hz / BELOW_BAND)
        usable = waves.whole(phase) & ~self.disturbed(phase, length)
        if not usable.any():
            return None
        windows = waves.windows(phase, usable, (0, np.inf))
        plateau = least_plateau(self._site, self._event.position_m, self._event.travel_s[phase], windows, clipping_hz)
        return _Fit(plateau, waves, phase, usable)


def _with_p(of_s: _Fit, of_p: _Fit | None) -> _Fit:
    """Near a node of S, P is strong. The sum of their squared radiation varies far less with direction.

    Each fit has divided by its phase's mean radiation. The weights undo that, and divide by the mean of the sum.
    """
    if of_p is None or not of_p.shows_plateau:
        return of_s
    moments_n_m = [of_p.plateau.moment_n_m, of_s.plateau.moment_n_m]
    moment_n_m = np.sqrt(np.average(np.square(moments_n_m), weights=np.square(RADIATION)))
    return replace(of_s, plateau=replace(of_s.plateau, moment_n_m=float(moment_n_m)))


def _with_p_bound(of_s: _Fit, of_p: _Fit | None) -> _Fit:
    """The higher moment of the two. P is the weaker wave, so the same rails take far less from it."""
    moment_n_m = max(of_s.plateau.moment_n_m, of_p.plateau.moment_n_m if of_p else 0)
    return replace(of_s, plateau=replace(of_s.plateau, moment_n_m=moment_n_m))


def _mw_error(site: Site, event: Located, fit: _Fit) -> float:
    """From the fit, the rock, the distance, and how little of the radiation pattern the array sees."""
    rays_m = site.receivers.position_m[fit.usable] - event.position_m
    distance_m = np.linalg.norm(rays_m, axis=1) + _NEAREST_M
    directions = rays_m / distance_m[:, None]
    cosines = directions @ directions.T
    overlap = np.exp((cosines - 1) / _LOBE_RAD**2).mean()  # one over the number of distinct directions
    radiation_error = _RADIATION_ERROR[fit.phase] * np.sqrt(overlap)

    along_ray_m = np.sqrt(np.einsum("ri,ij,rj->r", directions, event.covariance_m2, directions))
    distance_error = min((along_ray_m / distance_m).mean(), _MOST_DISTANCE_ERROR)
    errors = fit.plateau.error, _ROCK_ERROR, radiation_error, distance_error
    return float(MW_PER_LN_MOMENT * np.linalg.norm(errors))


def estimate_magnitude(site: Site, traces: Traces, event: Located) -> MagnitudeEstimate | GapBound | None:
    """The size of a located event. None where no channel has a response, or the waves lie in the noise."""
    measuring = traces.is_measuring.any(axis=1)
    if not measuring.any():
        return None
    fitter = _Fitter(site, traces, event)
    lost = fitter.gaps.lost
    if lost[measuring].mean() > 1 / 2:
        return bound_across_gaps(site, traces, event, fitter.gaps)
    picks = event.picked[:, ~lost].sum(axis=1)
    phase = S if 2 * picks[S] >= picks[P] else P
    bound = fitter.bound(phase)
    fit = fitter.grown(phase)
    if bound and not (fit and fit.shows_plateau):
        fit = fitter.grown(P)
    near_node = fit is not None and fit.phase == S and fit.waves.p_over_s > _NEAR_NODE
    if fit and near_node:
        fit = _with_p(fit, fitter.grown(P))

    # The receivers that did not clip may be those that radiation spared, so the bound holds all the same.
    if bound and not (fit and fit.shows_plateau and fit.plateau.moment_n_m > bound.plateau.moment_n_m):
        fit = bound = _with_p_bound(bound, fitter.bound(P)) if phase == S else bound
    if fit is None:
        return None
    lower_bound = not fit.shows_plateau
    if bound:
        many_clipped = fit.phase == S and fit.usable.sum() < (1 - _LEAST_SHARE) * bound.usable.sum()
        # Near a node it is P that clipped, and S says little.
        lower_bound = bool(lower_bound or fit is bound or many_clipped or near_node)

    peaks = [
        Peaks(one.waves, one.plateau, as_bound=one is bound, disturbed=fitter.disturbed(S, one.waves.length))
        for one in (fit, bound)
        if one
    ]
    local_magnitudes = [its.local_magnitude(site, traces.axes, event.position_m) for its in peaks]
    size = Size(
        mw=moment_magnitude(fit.plateau.moment_n_m),
        corner_hz=fit.plateau.corner_hz if fit.plateau.resolved and not lower_bound else None,
        pgv_m_s=max(its.velocity_m_s(~lost) for its in peaks),
        sigma_mw=None if lower_bound else _mw_error(site, event, fit),
        ml=max((ml for ml in local_magnitudes if ml is not None), default=None),
    )
    return MagnitudeEstimate(size, bound is not None, lower_bound)
