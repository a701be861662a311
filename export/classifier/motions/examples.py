"""Labelled strong motions at one simulated site: local earthquakes, shots, and nuisances of every kind."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from calibration.synthetics.draws import Chance, LogUniform, Uniform
from calibration.synthetics.instruments import resonance
from calibration.synthetics.recordings import NOISE_COUNTS, Simulation
from edge.catalogue.records import EARTHQUAKE, SHOT
from edge.inference.pickers import Pickers
from edge.processing.strong_motion.kinds.features import motion_features
from edge.processing.strong_motion.kinds.moveout import TrialSources
from edge.processing.strong_motion.kinds.window import WindowReader
from edge.processing.strong_motion.trigger import FEWEST_RECEIVERS, crossing_s
from edge.processing.waveforms.traces import cut
from edge.site.array import Array
from edge.site.site import Site
from export.classifier.candidates import LabelledCandidate
from export.classifier.hard_examples import swarm_scene
from export.classifier.motions.signals import Timebase
from export.classifier.motions.sources import Signal, Sources
from export.classifier.regional import scenes as regional
from export.classifier.scenes import USUAL_HUM, Scene, random_scene, slow_scene, wide_scene
from export.classifier.semi_synthetics import semi_synthetic_scene
from export.training.stations import Record
from firmware_bridge.frames import NS, Frame

_ONSET_S = 2.0  # from a recording's start to its first wave
_AFTER_WAVES_S = 2.0  # that a recording lasts beyond the latest S wave from the region
_MOST_SECONDS = 9.0
_PADDING = 1.45  # of a simulated signal's length, over that of the recording
_SMALLEST_ARRAY = 4  # receivers
_NUISANCES = 7  # at each site
_HARD_NUISANCES = 3
_OTHER_SEED = 10**9  # is added to a site's for those
_QUAKES = 3
_SIZES_OF_QUAKE = 2  # at which each of those is recorded
_SEMI_SYNTHETIC_TURNS = 3  # among the kinds of scene, for one turn of each other kind
_REAL_QUAKES = 3  # at a surface site, in place of one of those
_SMALL_EVERY = 4  # sites, of which one is that of a scene of small events
_SMALL_QUAKES = 10  # that are taken from a scene of small events
_WINDOWS = 2  # of each recording

# The site
_IS_SCATTERED = Chance(0.22)
_IS_CAUSAL = Chance(0.8)
_RINGS = {True: Chance(0.6), False: Chance(0.3)}  # by whether the receivers are at the surface
_RING_CENTRE = LogUniform(0.08, 0.7)  # over the top of the band
_RING_SCATTER = Uniform(0.05, 0.4)  # of its logarithm, between channels
_RING_QUALITY = LogUniform(2, 15)
_RING_GAIN = LogUniform(1, 10)
_HAS_DEAD = Chance(0.25)
_DEAD = Chance(0.06)
_IS_VERTICAL_ONLY = Chance(0.15)  # of surface arrays
_GAIN_ERROR = LogUniform(0.02, 0.5)  # the scatter of the logarithm of the receivers' gains

# The motions. An SNR is the peak on the third most shaken receiver, over the noise.
_SNR = LogUniform(15, 4e6)
_QUAKE_SNR = LogUniform(8, 1e7)
_HAS_SHOT = Chance(0.6)
_HAS_AFTERSHOCK = Chance(0.2)
_AFTERSHOCK_S = Uniform(-1.0, 1.5)
_AFTERSHOCK_GAIN = LogUniform(0.05, 1.0)
_HAS_FORERUNNER = Chance(0.1)  # of its own kind, in whose coda it comes
_FORERUNNER_S = Uniform(0.6, 2.0)
_FORERUNNER_GAIN = LogUniform(0.3, 10)
_HAS_BACKGROUND = Chance(0.3)  # another signal, which is weaker
_BACKGROUND_GAIN = LogUniform(0.003, 0.35)
_MOST_QUAKE_BEHIND_NUISANCE = _BACKGROUND_GAIN.high / 3  # gain; with more, the label would be in doubt
_BACKGROUND_LEAD_S = Uniform(0, 1.5 * _ONSET_S)  # by which a nuisance in the background began earlier
_SWARM_EVENTS = 25
_SWARM_GAIN = LogUniform(0.03, 1.0)
_HAS_GAP = Chance(0.08)
_GAP_S = LogUniform(0.03, 0.6)

# The windows
_TRIGGER_SHARE = LogUniform(1e-3, 0.7)  # of the peak, at which the trigger fires
_LEAST_TRIGGER_SNR = 8.0
_ONSET_ERROR_S = Uniform(-0.04, 0.08)
_IS_FROM_P = Chance(0.3)  # as for an event that has been picked
_IS_EARLY = Chance(0.1)  # since a smaller motion fired the trigger
_EARLY_S = Uniform(0.1, 0.8)
_IS_LATE = Chance(0.25)  # as for a false event in the middle of a nuisance
_LATE_S = Uniform(0.2, 2.0)
_IS_LONG = Chance(0.4)
_LONG_SHARE = Uniform(0.5, 0.9)  # of what is recorded after the first wave
_LENGTH_S = LogUniform(0.25, 3.5)


def _longest_s_minus_p_s(site: Site) -> float:
    """From a corner of the region, as the tables would give it."""
    slowness_gap = np.ptp(1 / site.model.speed_m_s[:, -1])
    return float(site.settings.region.outer_m * slowness_gap * np.sqrt(3))


def _ground_response(site: Site, rate_hz: float, length: int, rng: np.random.Generator) -> np.ndarray:
    """Each receiver's own gain, and often a weathered layer or a poor clamp that rings."""
    count = len(site.receivers.names)
    gain = rng.lognormal(0, _GAIN_ERROR(rng), (count, 1, 1))
    if not _RINGS[bool(site.on_surface.any())](rng):
        return gain
    centre = _RING_CENTRE(rng) * site.settings.signal.band_hz[1] / rate_hz
    centres = centre * rng.lognormal(0, _RING_SCATTER(rng), (count, 3))
    heights = _RING_GAIN(rng) * rng.random((count, 3))
    return gain * resonance(centres, _RING_QUALITY(rng), heights, length)


class _Measurer:
    """Gives the features of a recording's motions, as the box would.

    Args:
        simulation: has the recording.
        told: what the box is told of the site.
    """

    def __init__(self, simulation: Simulation, told: Site) -> None:
        self._simulation = simulation
        self._told = told
        self._sources = TrialSources.around(told)

    def examples(self, kind: str, spans_s: Sequence[tuple[float, float]]) -> Iterator[LabelledCandidate]:
        """One for each onset and end, in seconds from the start of the recording as it is now."""
        simulation = self._simulation
        channels = Array.of_site(self._told).channel_map()
        frames: dict[int | None, list[Frame]] = {}
        for frame in simulation.frames(simulation.counts.shape[-1]):
            frames[channels.take(frame)] = [frame]
        reader = WindowReader(self._told, channels, lambda row, *_: frames.get(row, []))
        for span_s in spans_s:
            onset_ns, end_ns = (simulation.start_ns + round(time_s * NS) for time_s in span_s)
            if window := reader.read(onset_ns, end_ns):
                features = motion_features(window, self._sources, _longest_s_minus_p_s(self._told))
                is_seismic = kind in (EARTHQUAKE, SHOT)
                yield LabelledCandidate(
                    scene=simulation.seed, features=features, real=is_seismic, misplaced=None, kind=kind
                )


class _MotionSite:
    """Mixes signals with one site's noise and faults.

    Args:
        site: the true one.
        told: what the box is told of it.
        rate_hz: the sample rate.
        seed: of all that is random.
    """

    def __init__(self, site: Site, told: Site, rate_hz: float, seed: int) -> None:
        rng = self._rng = np.random.default_rng([seed, 17])
        waves_s = _longest_s_minus_p_s(told) + crossing_s(site)
        self._seconds = min(_ONSET_S + waves_s + _AFTER_WAVES_S, _MOST_SECONDS)
        length = 2 ** int(np.ceil(np.log2(_PADDING * self._seconds * rate_hz)))
        count = len(site.receivers.names)
        soil = _ground_response(site, rate_hz, length, rng)
        self._simulation = Simulation(
            site,
            rate_hz,
            self._seconds,
            seed,
            hum=USUAL_HUM(rng),
            train_length=length,
            causal=_IS_CAUSAL(rng),
            soil=soil,
        )
        self._base = Timebase(rate_hz, length, _ONSET_S)
        self._noise = self._simulation.counts
        self._is_working = ~(_DEAD.many(rng, (count, 3, 1)) & _HAS_DEAD(rng))
        if site.on_surface.any() and _IS_VERTICAL_ONLY(rng):
            self._is_working[:, :2] = False
        self._measurer = _Measurer(self._simulation, told)
        self.sources = Sources(self._simulation, self._base, rng)

    def examples(self, signal: Signal, others: Sequence[Signal]) -> Iterator[LabelledCandidate]:
        """Of a signal at a random size, perhaps with one of the others in its background."""
        rng = self._rng
        snr = _QUAKE_SNR(rng) if signal.is_seismic else _SNR(rng)
        counts = signal.counts
        if signal.kind == EARTHQUAKE and _HAS_AFTERSHOCK(rng):
            counts = counts + _AFTERSHOCK_GAIN(rng) * self._shifted(signal, _AFTERSHOCK_S(rng))
        if _HAS_FORERUNNER(rng):
            counts = counts + _FORERUNNER_GAIN(rng) * self._shifted(signal, -_FORERUNNER_S(rng))
        if _HAS_BACKGROUND(rng):
            other = others[int(rng.integers(len(others)))]
            gain = _BACKGROUND_GAIN(rng)
            if signal.is_seismic or not other.is_seismic or gain < _MOST_QUAKE_BEHIND_NUISANCE:
                counts = counts + gain * self._background(other)
        recorded = (self._noise + snr * NOISE_COUNTS * counts) * self._is_working
        if _HAS_GAP(rng):
            first = rng.integers(recorded.shape[-1])
            recorded[..., first : first + round(_GAP_S(rng) * self._base.rate_hz)] = 0
        self._simulation.counts = recorded
        spans_s = [span for _ in range(_WINDOWS) if (span := self._span_s(signal, snr))]
        return self._measurer.examples(signal.kind, spans_s)

    def _shifted(self, signal: Signal, delay_s: float) -> np.ndarray:
        samples = signal.counts.shape[-1]
        delay = round(delay_s * self._base.rate_hz)
        return cut(signal.counts, np.full(len(signal.counts), -delay), samples)

    def _background(self, signal: Signal) -> np.ndarray:
        """A swarm of a seismic source, or a nuisance that began earlier."""
        rng = self._rng
        if not signal.is_seismic:
            return self._shifted(signal, -_BACKGROUND_LEAD_S(rng))
        delays_s = rng.uniform(-_ONSET_S, self._seconds - _ONSET_S, rng.integers(1, _SWARM_EVENTS))
        return np.sum([_SWARM_GAIN(rng) * self._shifted(signal, delay_s) for delay_s in delays_s], axis=0)

    def _length_s(self) -> float:
        """Of a window. The last that the box examines matters most."""
        rng = self._rng
        return (self._seconds - _ONSET_S) * _LONG_SHARE(rng) if _IS_LONG(rng) else _LENGTH_S(rng)

    def _span_s(self, signal: Signal, snr: float) -> tuple[float, float] | None:
        """When the box would take the motion to begin, and the end of its samples. None if they hardly show it."""
        rng = self._rng
        rate_hz = self._base.rate_hz
        amplitude = np.abs(signal.counts).max(axis=1)
        level = min(max(_TRIGGER_SHARE(rng), _LEAST_TRIGGER_SNR / snr), _TRIGGER_SHARE.high)
        first = round((_ONSET_S - _EARLY_S.low) * rate_hz)
        fired_s = (first + (amplitude[:, first:] > level).any(axis=0).argmax()) / rate_hz
        onset_s = fired_s + _ONSET_ERROR_S(rng)
        if signal.is_seismic and _IS_FROM_P(rng):
            onset_s = _ONSET_S
        elif _IS_EARLY(rng):
            onset_s -= _EARLY_S(rng)
        elif not signal.is_seismic and _IS_LATE(rng):
            onset_s += _LATE_S(rng)
        end_s = min(max(onset_s, fired_s) + self._length_s(), self._seconds)
        shown = amplitude[:, round(onset_s * rate_hz) : round(end_s * rate_hz)].max(axis=1, initial=0)
        is_shown = np.sort(shown)[-FEWEST_RECEIVERS] > level / 2
        return (onset_s, end_s) if is_shown and end_s > onset_s + _LENGTH_S.low else None


def _small_quakes(scene: Scene, rng: np.random.Generator) -> Iterator[LabelledCandidate]:
    """Those of a scene that stand out of its noise."""
    simulation = scene.simulation
    spans_s = []
    for event in simulation.truth:
        times_s = [(pick.time_ns - simulation.start_ns) / NS for pick in event.picks]
        if event.annotations.grade in ("clear", None):
            spans_s.append((min(times_s), max(times_s) + _LENGTH_S(rng) / 2))
    return _Measurer(simulation, scene.assumed).examples(EARTHQUAKE, spans_s[:_SMALL_QUAKES])


def _hard_examples(site: Site, told: Site, rate_hz: float, seed: int) -> Iterator[LabelledCandidate]:
    """Of the nuisances that are most like earthquakes, with other noise and other faults."""
    maker = _MotionSite(site, told, rate_hz, seed + _OTHER_SEED)
    signals = [maker.sources.nuisance(is_hard=True) for _ in range(_HARD_NUISANCES)]
    for signal in signals:
        for example in maker.examples(signal, signals):
            example["scene"] = seed
            yield example


@dataclass(frozen=True)
class MotionExamples:
    """The `Simulate` of strong motions. It runs no network."""

    records: Sequence[Record]  # of single stations; with none there are no semi-synthetic scenes

    def __call__(self, number: int, seed: int, pickers: Pickers) -> list[LabelledCandidate]:
        rng = np.random.default_rng([seed, 16])
        scenes: list[Callable[[int], Scene]] = [random_scene, swarm_scene, wide_scene, slow_scene]
        if self.records:
            scenes += [partial(semi_synthetic_scene, records=self.records)] * _SEMI_SYNTHETIC_TURNS
        examples: list[LabelledCandidate] = []
        is_scattered = _IS_SCATTERED(rng)
        if number % _SMALL_EVERY:
            site, told, plan = regional.random_sites(seed, is_scattered, rng)
            rate_hz = plan.rate_hz
        else:
            scene = scenes[number // _SMALL_EVERY % len(scenes)](seed)
            site, told = scene.simulation.site, scene.assumed
            rate_hz = min(scene.simulation.rate_hz, regional.OVERSAMPLING * site.settings.signal.band_hz[1])
            examples += _small_quakes(scene, rng)
        if len(site.receivers.names) < _SMALLEST_ARRAY:
            return []

        maker = _MotionSite(site, told, rate_hz, seed)
        signals = [maker.sources.nuisance() for _ in range(_NUISANCES)]
        quakes = [maker.sources.earthquake(is_scattered) for _ in range(_QUAKES if number % _SMALL_EVERY else 1)]
        if self.records and site.on_surface.any():
            real_quakes = [maker.sources.real_earthquake(self.records) for _ in range(_REAL_QUAKES)]
            signals += filter(None, real_quakes)
            quakes = quakes[:-1]
        if _HAS_SHOT(rng):
            signals.append(maker.sources.shot(is_scattered))
        signals += _SIZES_OF_QUAKE * quakes
        for signal in signals:
            examples += maker.examples(signal, signals)
        return [*examples, *_hard_examples(site, told, rate_hz, seed)] if number % _SMALL_EVERY else examples
