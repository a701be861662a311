"""An event's size: moment magnitude, local magnitude and peak ground velocity."""

from dataclasses import dataclass, replace

import numpy as np

from edge.events import Size
from edge.numerics import median
from edge.site import band
from edge.site.site import Site
from edge.site.velocity import P, S
from edge.stages.conditioning.clipping import main_frequency, with_least_crests
from edge.stages.conditioning.ground import GroundMotion, high_pass
from edge.stages.conditioning.traces import Traces, cut
from edge.stages.magnitude.local import local_magnitude, wood_anderson
from edge.stages.magnitude.source import RADIATION, moment_magnitude
from edge.stages.magnitude.spectral import LEAD, LEAST_CYCLES, Plateau, Windows, fit_plateau, least_plateau

_SHORTEST = 3 * LEAD  # grid samples in a window
_SPREAD = 0.3  # of its traveltime: for so long, scattering spreads a wave's energy
_PLATEAU_CYCLES = 4.0  # of the corner frequency, in a window that shows the plateau
_LEAST_SHARE = 1 / 3  # of the receivers that have a response
_BELOW_BAND, _FAR_BELOW_BAND = 3.0, 30.0  # peaks are read down to the lowest clear frequency over such a factor
_PLAIN_NOISE_SWING = 6.0  # from trough to crest, over its RMS
_BEARABLE_NOISE = 0.1  # of a peak
_BELOW_CORNER = 20.0  # what lies so many times below the corner frequency adds little to a peak, but drift
_LEAST_NOISE_SEEN = 0.5  # of a window
_FAR_ABOVE_NOISE = 300.0
_NEAR_NODE = 1.0  # P over S in amplitude, which is a fifth in the usual direction
_LEAST_SNR = 2.0  # of a Wood-Anderson peak, over the peak before the event
_PEAK_SHARE = 1 / 3  # of the S window, which holds the peak; asking for all would leave out the far stations
# Errors in the natural log of the moment.
_ROCK_ERROR = 0.3  # density, velocities and Q
_RADIATION_ERROR = (0.9, 0.55)  # of P and S, seen from one direction
_LOBE_RAD = 0.45  # directions nearer than this see the same part of the radiation pattern


@dataclass(frozen=True)
class Located:
    """What sizing needs of an event. Arrays of shape (2, receivers) are for P and S."""

    position_m: np.ndarray
    covariance_m2: np.ndarray
    travel_s: np.ndarray
    at: np.ndarray  # the arrivals, as positions in the history
    picked: np.ndarray


@dataclass(frozen=True)
class Sized:
    """A size, and what limits it."""

    size: Size
    clipped: bool
    lower_bound: bool  # every window clipped, or the pulse outlasts the samples


class _Waves:
    """An event's ground motion, for windows of one length. Each receiver's samples begin `before` its P."""

    def __init__(self, traces: Traces, starts: np.ndarray, length: int, low_hz: float = 0.0) -> None:
        self.length, self.rate_hz = length, traces.grid_hz
        self.before = 2 * length  # half for the filters to settle, and half to measure the noise
        origins = starts[P] - self.before
        self.starts = starts - origins
        span = int(self.starts.max()) + length
        self.channels = (traces.noise > 0) & traces.sensors.calibrated
        index = origins[:, None] + np.arange(span)
        held = (index >= 0) & (index < traces.raw.shape[-1])
        counts = np.where(held[:, None], cut(traces.raw, origins, span), np.nan)
        self._missing = np.isnan(counts) & self.channels[..., None]
        self.clipped = cut(traces.clipped, origins, span) & self.channels[..., None]
        self.motion = GroundMotion(with_least_crests(counts, self.clipped), traces.grid_hz)
        gain = traces.sensors.gain(self.motion.frequency_hz)
        self.motion.remove(np.where(self.channels[..., None], gain, np.inf))
        self.highest_hz = float(median(traces.sensors.highest_hz[self.channels]))
        self.low_hz = max(low_hz, LEAST_CYCLES * traces.grid_hz / length)
        self.velocity = self.motion.through(high_pass(self.motion.frequency_hz, self.low_hz))
        swing = np.nan_to_num(np.fmax.reduce(counts, axis=-1) - np.fmin.reduce(counts, axis=-1))
        self._loudness = float(median(swing[self.channels] / traces.noise[self.channels]))
        time = np.arange(span)
        self.during = (time >= self.before) & (time < self.starts[S, :, None] + length)  # (receivers, samples)
        # A wave that is cut off leaves a step, which taking out the response would make into a peak.
        cut_off = self._missing.any(axis=1) & (time >= self.starts[S, :, None])
        self.during &= ~np.logical_or.accumulate(cut_off, axis=1)

    @property
    def room_below(self) -> float:
        """How many times below the lowest clear frequency peaks are read. The louder, the less drift matters."""
        bearable_gain = _BEARABLE_NOISE * self._loudness / _PLAIN_NOISE_SWING
        # Restoring a geophone amplifies with the square of the period.
        return float(np.clip(np.sqrt(bearable_gain), _BELOW_BAND, _FAR_BELOW_BAND))

    @property
    def p_over_s(self) -> float:
        """The ratio of their peaks, on a typical receiver."""
        lag = max(int(median(self.starts[S] - self.starts[P])), 1)
        p_peak, s_peak = (
            np.abs(cut(self.velocity, start, min(lag, self.length))).max(axis=(1, 2)) for start in self.starts
        )
        return float(median(p_peak) / (median(s_peak) + 1e-30))

    def whole(self, phase: int, share: float = 1.0) -> np.ndarray:
        """The receivers that have all of a phase's window, or its first `share`."""
        missing = cut(self._missing, self.starts[phase], round(share * self.length))
        return self.channels.any(axis=1) & ~missing.any(axis=(1, 2))

    def unclipped(self, phase: int) -> np.ndarray:
        """Those of them on which nothing in it clipped."""
        return self.whole(phase) & ~cut(self.clipped, self.starts[phase], self.length).any(axis=(1, 2))

    def windows(self, phase: int, usable: np.ndarray, band_hz: tuple[float, float]) -> Windows:
        """Of some receivers."""
        loud = cut(self.velocity, self.starts[phase], self.length)
        ahead = slice(self.before - self.length, self.before)
        quiet, high_hz = self.velocity[..., ahead], min(band_hz[1], self.highest_hz)
        # A record that starts just ahead of the event shows little of the noise. Nothing is then believed below
        # the site's band, where drift could pass for a large event.
        seen = 1 - float(self._missing[..., ahead][self.channels].mean())
        lowest_hz = LEAST_CYCLES * self.rate_hz / self.length
        if seen < _LEAST_NOISE_SEEN and self._loudness < _FAR_ABOVE_NOISE:
            lowest_hz = max(lowest_hz, band_hz[0])
        quiet = quiet / np.sqrt(max(seen, _LEAST_NOISE_SEEN))
        return Windows(
            phase, loud, quiet, usable, self.channels.sum(axis=1), self.rate_hz, self.low_hz, (lowest_hz, high_hz)
        )


@dataclass(frozen=True)
class _Fit:
    plateau: Plateau
    waves: _Waves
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


def _with_p(fit: _Fit, of_p: _Fit | None) -> _Fit:
    """Near a node of S, P is strong. The sum of their squared radiation varies far less with direction."""
    if of_p is None or not of_p.shows_plateau:
        return fit
    moment = np.sqrt(
        np.average(np.square([of_p.plateau.moment_n_m, fit.plateau.moment_n_m]), weights=np.square(RADIATION))
    )
    return replace(fit, plateau=replace(fit.plateau, moment_n_m=float(moment)))


class Sizer:
    """Sizes events at one site."""

    def __init__(self, site: Site) -> None:
        self._site = site

    def __deepcopy__(self, memo: object) -> "Sizer":
        return self

    def size(self, traces: Traces, event: Located) -> Sized | None:
        """None where no channel has a response, or the waves fall in a gap or in the noise.

        What did not clip is used if there is enough of it: the S wave of the quieter receivers, or else the P wave.
        """
        if not ((traces.noise > 0) & traces.sensors.calibrated).any():
            return None
        starts = np.rint(traces.on_grid(event.at)).astype(int) - LEAD
        phase = S if 2 * event.picked[S].sum() >= event.picked[P].sum() else P
        bound = self._bound(traces, event, starts, phase)
        fit = self._grown(traces, event, starts, phase)
        if bound and not (fit and fit.shows_plateau):
            fit = self._grown(traces, event, starts, P)
        near_node = fit is not None and fit.phase == S and fit.waves.p_over_s > _NEAR_NODE
        if fit and near_node:
            fit = _with_p(fit, self._grown(traces, event, starts, P))
        # The receivers that did not clip may be those that radiation spared, so the bound holds all the same.
        if bound and not (fit and fit.shows_plateau and fit.plateau.moment_n_m > bound.plateau.moment_n_m):
            fit = bound
        if fit is None:
            return None
        spared = bound is not None and fit.phase == S and fit.usable.sum() < (1 - _LEAST_SHARE) * bound.usable.sum()
        spared |= bound is not None and near_node  # it is P that clipped, and S says little
        lower_bound = fit is bound or spared or not fit.shows_plateau
        peaks = [self._peaks(traces, event, one, one is bound) for one in (fit, bound) if one]
        size = Size(
            mw=moment_magnitude(fit.plateau.moment_n_m),
            corner_hz=fit.plateau.corner_hz if fit.plateau.resolved and not lower_bound else None,
            pgv_m_s=max(pgv_m_s for pgv_m_s, _ in peaks),
            sigma_mw=None if lower_bound else self._error(event, fit),
            ml=max((ml for _, ml in peaks if ml is not None), default=None),
        )
        return Sized(size, bound is not None, lower_bound)

    def _lengths(self, traces: Traces, event: Located, starts: np.ndarray, phase: int) -> tuple[int, int]:
        """Of the shortest window that a phase needs and of the longest that there is room for, in grid samples."""
        recorded = band.DECIMATION * np.flatnonzero(traces.present[traces.alive].any(axis=0)) + 1
        ends = np.full(starts.shape[1], recorded.max(initial=0) + 1) if phase == S else starts[S]
        room = int(median(ends - starts[phase]))
        low_hz = self._site.settings.signal.band_hz[0]
        shortest_s = max(LEAST_CYCLES / low_hz, _SPREAD * float(median(event.travel_s[phase])))
        return int(min(shortest_s * traces.grid_hz + LEAD, room)), room

    def _bound(self, traces: Traces, event: Located, starts: np.ndarray, phase: int) -> _Fit | None:
        """From all receivers, as they are. None unless something clipped."""
        if not traces.clipped.any():
            return None
        length, room = self._lengths(traces, event, starts, phase)
        clipped = np.any([cut(traces.clipped, start, max(length, 1)).any(axis=-1) for start in starts], axis=0)
        if not (clipped & traces.sensors.calibrated).any() or length < _SHORTEST:
            return None
        centre_hz = main_frequency(cut(traces.raw, starts[phase], min(3 * length, room))[clipped]) * traces.grid_hz
        length = int(min(max(3 * length, _PLATEAU_CYCLES * traces.grid_hz / centre_hz), room))
        centre_hz = max(centre_hz, LEAST_CYCLES * traces.grid_hz / length)
        waves = _Waves(traces, starts, length, centre_hz / _BELOW_BAND)
        if not (usable := waves.whole(phase)).any():
            return None
        windows = waves.windows(phase, usable, (0, np.inf))
        return _Fit(
            least_plateau(self._site, event.position_m, event.travel_s[phase], windows, centre_hz), waves, phase, usable
        )

    def _grown(self, traces: Traces, event: Located, starts: np.ndarray, phase: int) -> _Fit | None:
        """Of what did not clip, in the shortest window that holds the pulse: a shorter would cap the magnitude."""
        band_hz = self._site.settings.signal.band_hz
        fit, (length, room) = None, self._lengths(traces, event, starts, phase)
        while length >= _SHORTEST:
            waves = _Waves(traces, starts, length)
            usable = waves.unclipped(phase)
            if usable.sum() < _LEAST_SHARE * waves.channels.any(axis=1).sum():
                break
            plateau = fit_plateau(
                self._site, event.position_m, event.travel_s[phase], waves.windows(phase, usable, band_hz)
            )
            fit = _Fit(plateau, waves, phase, usable) if plateau else fit
            if fit is None or fit.cycles > _PLATEAU_CYCLES or length >= room:
                break
            length = min(3 * length, room)
        return fit

    def _error(self, event: Located, fit: _Fit) -> float:
        """Of Mw: from the fit, the rock, the distance, and how little of the radiation pattern the array sees."""
        rays = self._site.receivers.position_m[fit.usable] - event.position_m
        distance_m = np.linalg.norm(rays, axis=1) + 1e-6
        rays /= distance_m[:, None]
        overlap = np.exp((rays @ rays.T - 1) / _LOBE_RAD**2).mean()  # one over the number of distinct directions
        range_error = np.sqrt(np.einsum("ri,ij,rj->r", rays, event.covariance_m2, rays)) / distance_m
        errors = (
            fit.plateau.error,
            _ROCK_ERROR,
            _RADIATION_ERROR[fit.phase] * np.sqrt(overlap),
            min(range_error.mean(), 2),
        )
        return float(2 / 3 * np.linalg.norm(errors) / np.log(10))

    def _peaks(self, traces: Traces, event: Located, fit: _Fit, bounding: bool) -> tuple[float, float | None]:
        """The largest ground velocity at any receiver, as a vector; and ML.

        What clipped is read only for a bound, and then only down to the frequency that the bound believes.
        """
        waves, scale = fit.waves, self._site.settings.local_magnitude
        frequency_hz = waves.motion.frequency_hz
        clear_hz, wanted_hz = fit.plateau.band_hz[0], fit.plateau.corner_hz / _BELOW_CORNER
        low_hz = float(np.clip(wanted_hz, clear_hz / waves.room_below, clear_hz / _BELOW_BAND))
        passed = high_pass(frequency_hz, waves.low_hz if bounding else low_hz)
        usable = np.ones(len(fit.usable), bool) if bounding else ~(waves.clipped.any(axis=1) & waves.during).any(axis=1)
        speed = np.linalg.norm(waves.motion.through(passed), axis=1)
        pgv_m_s = float(speed[waves.during & usable[:, None]].max(initial=0))
        record_mm = waves.motion.through(passed * wood_anderson(frequency_hz, scale.gain))
        whole = waves.channels.all(axis=1)
        record_mm[whole] = traces.axes[whole] @ record_mm[whole]  # so that a tilted tool gives level motion
        peak_mm = (np.abs(record_mm) * waves.during[:, None]).max(axis=-1)
        noise_mm = np.abs(record_mm[..., waves.before - waves.length : waves.before]).max(axis=-1)
        clear = waves.channels & (usable & waves.whole(S, _PEAK_SHARE))[:, None] & (peak_mm > _LEAST_SNR * noise_mm)
        wanted = slice(0, 2) if scale.components == "horizontal" else slice(2, 3)
        apart_m = self._site.receivers.position_m - event.position_m
        amplitude_mm = np.where(clear, peak_mm, np.nan)[:, wanted]
        return pgv_m_s, local_magnitude(scale, self._site.receivers.names, apart_m, amplitude_mm)
