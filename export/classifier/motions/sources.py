"""The signals of single sources at one site, with no noise: local earthquakes, shots and nuisances."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibration.synthetics.draws import Chance, Choice, LogUniform, Uniform
from calibration.synthetics.instruments import turn_tools
from calibration.synthetics.large import large_quake
from calibration.synthetics.rays import random_fault, random_mechanism
from calibration.synthetics.recordings import Quake, Simulation
from calibration.traveltimes.layered import traveltimes
from edge.catalogue.records import EARTHQUAKE, SHOT
from edge.numerics import TINY
from edge.processing.strong_motion.trigger import FEWEST_RECEIVERS
from edge.site import band
from edge.site.velocity import P, S
from export.classifier.motions.nuisances import AT_SURFACE, HARD_AT_SURFACE, HARD_IN_WELLS, IN_WELLS
from export.classifier.motions.signals import Timebase
from export.classifier.regional import scenes as regional
from export.training.stations import Record, stretched

_LEAST_PEAK_SHARE = 1e-3  # of the highest peak, that the third is taken to have
_IS_INSIDE = Chance(0.35)
_BEYOND_REGION = Uniform(1.0, 1.5)  # a factor on the distance, since an event just outside the region is no distant one
_LEAST_DEPTH_M = 300.0
_MW = {True: Uniform(-1.5, 2.8), False: Uniform(-0.5, 3.8)}  # by whether it is inside the volume
_HAS_ANY_MECHANISM = Chance(0.25)
_SHOT_SHEAR = LogUniform(0.01, 0.25)
_SHOT_CORNER = LogUniform(0.5, 4.0)  # over the top of the band
_RECORD_STRETCH = LogUniform(0.45, 9.0)
_STRETCH_SCATTER = 0.8  # of its logarithm, between receivers
_RECORD_SCATTER = Uniform(0.2, 0.8)  # of the logarithm of the amplitude


def _peak(counts: np.ndarray) -> float:
    """Of the third most shaken receiver."""
    peaks = np.sort(np.abs(counts).max(axis=(1, 2)))
    return float(max(peaks[-FEWEST_RECEIVERS], _LEAST_PEAK_SHARE * peaks[-1], TINY))


@dataclass(frozen=True)
class Signal:
    """One motion with no noise, and a peak of one."""

    kind: str
    counts: np.ndarray  # (receivers, 3, samples)

    @property
    def is_seismic(self) -> bool:
        return self.kind in (EARTHQUAKE, SHOT)


class Sources:
    """Draws signals.

    Args:
        simulation: has the site and its instruments. Its counts are overwritten.
        base: says when a signal begins.
        rng: draws them.
    """

    def __init__(self, simulation: Simulation, base: Timebase, rng: np.random.Generator) -> None:
        self._simulation = simulation
        self._base = base
        self._rng = rng

    def nuisance(self, is_hard: bool = False) -> Signal:
        """Of any kind that the site can have, or of one that is hard to tell from an earthquake."""
        simulation = self._simulation
        usual, hard = (AT_SURFACE, HARD_AT_SURFACE) if simulation.site.on_surface.any() else (IN_WELLS, HARD_IN_WELLS)
        kind, make = Choice(hard if is_hard else usual)(self._rng)
        counts = make(simulation, self._base, self._rng)[..., : simulation.counts.shape[-1]]
        return Signal(kind, (counts / _peak(counts)).astype(np.float32))

    def earthquake(self, is_scattered: bool) -> Signal:
        """In the volume, or anywhere in the region."""
        rng = self._rng
        is_inside = _IS_INSIDE(rng)
        quake = large_quake(self._simulation.site, 0, self._location_m(is_inside), _MW[is_inside](rng), rng)
        if _HAS_ANY_MECHANISM(rng):
            quake = replace(quake, tensor=random_mechanism(rng))
        return self._seismic(EARTHQUAKE, quake, is_scattered)

    def shot(self, is_scattered: bool) -> Signal:
        """An explosion in the volume."""
        rng = self._rng
        site = self._simulation.site
        tensor = np.eye(3) + _SHOT_SHEAR(rng) * random_fault(rng)[0]
        corner_hz = site.settings.signal.band_hz[1] * _SHOT_CORNER(rng)
        return self._seismic(SHOT, Quake(0, rng.uniform(*site.volume_m), None, 0.0, tensor, corner_hz), is_scattered)

    def real_earthquake(self, records: Sequence[Record]) -> Signal | None:
        """Each receiver gets some station's record, stretched to its S-P time. None if the records do not suit."""
        rng = self._rng
        simulation = self._simulation
        site = simulation.site
        samples = self._traveltimes_s(self._location_m(_IS_INSIDE(rng))) * simulation.rate_hz
        samples += site.receivers.static_s * simulation.rate_hz
        lags = band.DECIMATION * np.array([record.lag for record in records])
        stretches = (samples[S] - samples[P])[:, None] / lags
        suits = (_RECORD_STRETCH.low < stretches) & (stretches < _RECORD_STRETCH.high)
        if not suits.any(axis=1).all():
            return None

        misfit = np.abs(np.log(stretches / _RECORD_STRETCH(rng))) + rng.exponential(_STRETCH_SCATTER, stretches.shape)
        chosen = np.where(suits, misfit, np.inf).argmin(axis=1)
        fitted = [stretched(records[record], its[record]) for record, its in zip(chosen, stretches, strict=True)]
        traces = turn_tools(np.stack([its for its, _ in fitted]), rng.uniform(0, 2 * np.pi, len(chosen)))
        size = rng.lognormal(0, _RECORD_SCATTER(rng), len(chosen)) / samples[S]
        traces *= (size / (np.abs(traces).max(axis=(1, 2)) + TINY))[:, None, None]
        p_samples = band.DECIMATION * np.array([onsets[P] for _, onsets in fitted])
        starts = self._base.onset_s * simulation.rate_hz + samples[P] - samples[P].min() - p_samples
        simulation.counts = np.zeros_like(simulation.counts, np.float32)
        simulation.mix(np.rint(starts).astype(int), traces)
        return Signal(EARTHQUAKE, simulation.counts / _peak(simulation.counts))

    def _location_m(self, is_inside: bool) -> np.ndarray:
        location_m = regional.random_location_m(self._simulation.site, is_inside, self._rng)
        if not is_inside:
            location_m[:2] *= _BEYOND_REGION(self._rng)
            location_m[2] = max(location_m[2], _LEAST_DEPTH_M)
        return location_m

    def _traveltimes_s(self, location_m: np.ndarray) -> np.ndarray:
        site = self._simulation.site
        return traveltimes(site.model, location_m[None], site.receivers.position_m)[0]

    def _seismic(self, kind: str, quake: Quake, is_scattered: bool) -> Signal:
        simulation = self._simulation
        times_s = self._traveltimes_s(np.asarray(quake.position_m))
        simulation.ground = regional.random_ground(times_s[S].max(), simulation.rate_hz, is_scattered, self._rng)
        simulation.counts = np.zeros_like(simulation.counts, np.float32)
        simulation.add(replace(quake, time_s=self._base.onset_s - times_s[P].min()))
        return Signal(kind, simulation.counts / _peak(simulation.counts))
