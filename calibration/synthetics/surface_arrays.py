"""A simulated recording of a surface array, of any length, with its truth.

    job = SurfaceJob(SurfacePlan("star", 600), seconds=360, seed=1)
    job.add(SurfaceSource(12.0, (50, -80, 2000), p_snr_db=-10))
    frames = job.frames()  # of job.site

Only the sources are kept. The samples are computed piece by piece at each reading, and are the same each time.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, signal

from calibration.synthetics import instruments
from calibration.synthetics.rays import Rays, radiate, random_mechanism, trace_rays
from calibration.synthetics.recordings import COUNTS_PER_M_S, START_NS, UNIT_MOMENT_N_M
from calibration.synthetics.surface_noise import PIECE, Traffic, band_pass, steady_noise
from calibration.synthetics.surface_sites import SurfacePlan, surface_site, without_statics
from calibration.synthetics.wavetrains import Source, attenuated_pulses, delay, frequencies, scattering_size
from edge.catalogue.records import Annotations, Event, Pick, Size
from edge.processing.magnitude.source import moment_magnitude, moment_n_m
from edge.site.velocity import PHASES, P, S
from firmware_bridge.frames import NS, Channel, Frame

GRADES_DB = {"clear": 6.0, "weak": 0.0, "faint": -10.0, "buried": -np.inf}  # the least median P SNR of each
_VERTICAL = 2  # the index of that component
_FREE_SURFACE = 2  # its amplification
_FULL_SCALE = 2**23  # counts
_LEAD = 32  # samples before an onset, in which the anti-alias filter rings
_QUIETEST = 1e-9  # power over that of the noise

# Times, in periods of the band's upper corner
_MEASURED_CYCLES = 3  # after an onset, over which the SNR is measured
_DIRECT_CYCLES = 20  # that hold a direct wave
_TRAIN_CYCLES = 100  # that hold it with its coda
_CODA_RISE_CYCLES = 3
_CODA_DECAY_CYCLES = 15

# Brune's (1970) corner frequency
_BRUNE_FACTOR = 0.49
_STRESS_DROP_PA = 1e6
_P_OVER_S_CORNER = 1.3
_SMALL_MW = -1.5  # gives the corner of a source whose size is stated as an SNR

# A stage
_FRACTURES = 3
_FRACTURE_MARGIN = 0.3  # of the volume's sides, between a fracture's middle and the volume's edge
_HALF_FRACTURE = (0.18, 0.01, 0.06)  # along it, across it and down, over the volume's width
_MECHANISM_SCATTER = 0.25  # the size of an event's own moment tensor, over that of its fracture's
_JITTER = 0.25  # of an event's time, in intervals between events
_QUIET_START_S = 20.0  # or a quarter of the recording, if that is less
_QUIET_END_S = 4.0  # likewise


@dataclass(frozen=True)
class SurfaceSource:
    """An event or a shot to simulate."""

    time_s: float  # from the start of the recording
    position_m: Sequence[float] | np.ndarray
    p_snr_db: float = 10.0  # the median over the verticals, which sets the magnitude
    mw: float | None = None  # or the magnitude itself
    tensor: np.ndarray | None = None  # (3, 3) of unit moment, east, north and up; random if absent


def shot(time_s: float, position_m: Sequence[float] | np.ndarray, p_snr_db: float = 10.0) -> SurfaceSource:
    """An explosion. The arguments are as for `SurfaceSource`."""
    return SurfaceSource(time_s, position_m, p_snr_db, tensor=np.eye(3) * np.sqrt(2 / 3))


@dataclass(frozen=True)
class TrueEvent:
    """A source as it was simulated. An SNR is the direct wave's RMS over the steady noise's, on a vertical."""

    event_id: str
    time_ns: int
    position_m: np.ndarray
    mw: float
    tensor: np.ndarray  # (3, 3) of unit moment, east, north and up
    corner_hz: float  # of S
    traveltime_s: np.ndarray  # (2, receivers): of P and S, true statics included
    snr_db: np.ndarray  # (2, receivers)
    is_shot: bool

    @property
    def p_snr_db(self) -> float:
        """The median over the receivers."""
        return round(float(np.median(self.snr_db[P])), 1)

    @property
    def grade(self) -> str:
        """One of `GRADES_DB`."""
        return next(grade for grade, least_db in GRADES_DB.items() if self.p_snr_db >= least_db)

    def as_event(self, names: Sequence[str]) -> Event:
        """Its record, with picks of P and S on the receivers of these names."""
        times_ns = (self.time_ns + np.rint(self.traveltime_s * NS).astype(np.int64)).tolist()
        snr_db = self.snr_db.round(1).tolist()
        picks = [
            Pick(name, phase_name, times_ns[phase][receiver], snr_db=snr_db[phase][receiver])
            for receiver, name in enumerate(names)
            for phase, phase_name in enumerate(PHASES)
        ]
        return Event(
            event_id=self.event_id,
            time_ns=self.time_ns,
            picks=tuple(picks),
            flags=(),
            model_version="",
            position_m=tuple(self.position_m.tolist()),
            size=Size(mw=round(self.mw, 2), corner_hz=None, pgv_m_s=np.nan),
            annotations=Annotations(grade=self.grade),
        )


class SurfaceJob:
    """A surface array, and a recording that holds noise and the sources that have been added.

    Attributes:
        true_site: with the true statics.
        site: as its site file has it.
        channels: in the order of the rows of `pieces`.
        events: the sources that have been added.
    """

    def __init__(self, plan: SurfacePlan, seconds: float, seed: int = 0, site_seed: int | None = None) -> None:
        """Make the site.

        Args:
            plan: the array and its noise.
            seconds: the length of the recording.
            seed: of all that is random.
            site_seed: of the site alone, for several recordings of one site; `seed` if absent.
        """
        self.plan = plan
        self.seconds = seconds
        self.start_ns = START_NS
        self.true_site = surface_site(plan, seed if site_seed is None else site_seed)
        self.site = self.true_site if plan.known_statics else without_statics(self.true_site)
        self.events: list[TrueEvent] = []
        self._seed = seed
        self._rng = np.random.default_rng([seed, 3])

        names = self.site.receivers.names
        rows = [
            (receiver, component)
            for receiver, name in enumerate(names)
            for component in ([_VERTICAL] if name in self.site.vertical_only else range(3))
        ]
        self.channels = [Channel("XX", names[receiver], "", "DP" + "ENZ"[component]) for receiver, component in rows]
        self._receiver, self._component = np.array(rows).T
        self._map_m = self.site.receivers.position_m[self._receiver, :2]
        self._band = band_pass(plan.band_hz, plan.rate_hz)

    @property
    def truth(self) -> list[Event]:
        """The sources as catalogue records."""
        return [event.as_event(self.site.receivers.names) for event in self.events]

    def add(self, source: SurfaceSource) -> TrueEvent:
        """Add an event or a shot."""
        position_m = np.asarray(source.position_m, float)
        tensor = random_mechanism(self._rng) if source.tensor is None else source.tensor
        corner_hz = self._corner_hz(position_m, _SMALL_MW if source.mw is None else source.mw)
        rays = self._rays(position_m)
        unit_power = self._direct_power(rays, tensor, corner_hz)
        if source.mw is None:
            median_db = np.median(10 * np.log10(unit_power[P] + _QUIETEST))
            gain = 10 ** ((source.p_snr_db - median_db) / 20)
        else:
            gain = moment_n_m(source.mw) / UNIT_MOMENT_N_M
        event = TrueEvent(
            event_id=str(len(self.events) + 1),
            time_ns=self.start_ns + round(source.time_s * 1e6) * 1000,
            position_m=position_m,
            mw=float(moment_magnitude(gain * UNIT_MOMENT_N_M)),
            tensor=tensor,
            corner_hz=corner_hz,
            traveltime_s=rays.time_s,
            snr_db=10 * np.log10(gain**2 * unit_power + _QUIETEST),
            is_shot=bool(np.allclose(tensor, tensor[0, 0] * np.eye(3))),
        )
        self.events.append(event)
        return event

    def add_stage(self, events: int, p_snr_db: tuple[float, float] = (-20.0, 15.0)) -> None:
        """Add events on three fractures, at about even intervals. Those of one fracture have similar mechanisms.

        Args:
            events: how many.
            p_snr_db: the range from which their SNRs are drawn uniformly.
        """
        rng = self._rng
        low_m, high_m = self.site.volume_m
        margin_m = _FRACTURE_MARGIN * (high_m - low_m)
        centres_m = rng.uniform(low_m + margin_m, high_m - margin_m, (_FRACTURES, 3))
        tensors = [random_mechanism(rng) for _ in range(_FRACTURES)]
        strike = rng.uniform(0, np.pi)
        axes = np.array([[np.sin(strike), np.cos(strike), 0], [np.cos(strike), -np.sin(strike), 0], [0, 0, 1]])
        half_m = np.array(_HALF_FRACTURE) * (high_m - low_m)[0]
        for time_s in self._spread_times_s(events):
            fracture = rng.integers(_FRACTURES)
            position_m = centres_m[fracture] + rng.uniform(-half_m, half_m) @ axes
            tensor = tensors[fracture] + _MECHANISM_SCATTER * random_mechanism(rng)
            tensor *= np.sqrt(2) / np.linalg.norm(tensor)
            self.add(SurfaceSource(time_s, position_m.round(1), rng.uniform(*p_snr_db), tensor=tensor))

    def add_shots(self, shots: int, p_snr_db: float = 10.0) -> None:
        """Add shots along a horizontal well through the middle of the volume, at about even intervals."""
        low_m, high_m = self.site.volume_m
        middle_m = (low_m + high_m) / 2
        half_well_m = np.array([(0.5 - _FRACTURE_MARGIN) * (high_m - low_m)[0], 0, 0])
        positions_m = np.linspace(middle_m - half_well_m, middle_m + half_well_m, shots).round(1)
        for time_s, position_m in zip(self._spread_times_s(shots), positions_m, strict=True):
            self.add(shot(time_s, position_m, p_snr_db))

    def pieces(self) -> Iterator[np.ndarray]:
        """The recording as 24-bit counts (channels, samples), in consecutive pieces."""
        samples = round(self.seconds * self.plan.rate_hz)
        noise = steady_noise(self.plan, self._map_m, self._receiver, self._seed)
        traffic = Traffic(self.plan, self._map_m, self._seed)
        waiting = sorted(self.events, key=lambda event: -event.time_ns)
        sounding: list[tuple[np.ndarray, np.ndarray]] = []
        for first, piece in zip(range(0, samples, PIECE), noise, strict=False):
            traffic.add_to(piece, first)
            piece *= np.float32(self.plan.noise_m_s * COUNTS_PER_M_S)
            begun = []
            while waiting and self._origin_sample(waiting[-1]) - _LEAD < first + PIECE:
                begun.append(waiting.pop())
            trains = itertools.chain(sounding, itertools.chain.from_iterable(map(self._trains, begun)))
            sounding = []
            for starts, traces in trains:
                _mix(piece, starts - first, traces)
                if starts.max() + traces.shape[1] > first + PIECE:
                    sounding.append((starts, traces))
            yield np.clip(np.rint(piece[:, : samples - first]), -_FULL_SCALE, _FULL_SCALE - 1).astype(np.int32)

    def frames(self, samples: int | None = None) -> Iterator[Frame]:
        """The recording in frames of `samples`, a second's worth by default, in order of their start."""
        rate_hz = self.plan.rate_hz
        first = 0
        for counts in _regrouped(self.pieces(), samples or round(rate_hz)):
            start_ns = self.start_ns + round(first * NS / rate_hz)
            for channel, row in zip(self.channels, counts, strict=True):
                yield Frame(channel, start_ns, rate_hz, row)
            first += counts.shape[1]

    def _spread_times_s(self, count: int) -> list[float]:
        start_s = min(_QUIET_START_S, self.seconds / 4)
        end_s = self.seconds - min(_QUIET_END_S, self.seconds / 4)
        intervals = np.arange(count) + 0.5 + self._rng.uniform(-_JITTER, _JITTER, count)
        return (start_s + (end_s - start_s) * intervals / max(count, 1)).tolist()

    def _samples_in(self, cycles: float) -> int:
        """In so many periods of the band's upper corner."""
        return max(round(cycles * self.plan.rate_hz / self.plan.band_hz[1]), 1)

    def _origin_sample(self, event: TrueEvent) -> float:
        return (event.time_ns - self.start_ns) * self.plan.rate_hz / NS

    def _corner_hz(self, position_m: np.ndarray, mw: float) -> float:
        model = self.site.model
        vs_m_s = model.speed_m_s[S, model.layer_at(position_m[2])]
        return float(_BRUNE_FACTOR * vs_m_s * (_STRESS_DROP_PA / moment_n_m(mw)) ** (1 / 3))

    def _rays(self, position_m: np.ndarray) -> Rays:
        """With the true statics, and with the attenuation of the layers that a vertical ray crosses."""
        model = self.site.model
        receivers = self.true_site.receivers
        rays = trace_rays(model, position_m, receivers.position_m)
        thickness_m = model.thickness_between(position_m[2], receivers.position_m[:, 2].min() - 1)
        layer_s = thickness_m / model.speed_m_s
        inverse_q = np.average(1 / model.q, axis=1, weights=layer_s)
        return replace(rays, time_s=rays.time_s + receivers.static_s, t_star_s=rays.time_s * inverse_q[:, None])

    @cached_property
    def _vertical_noise_counts(self) -> np.ndarray:
        """The RMS (receivers,) of the steady noise in the band."""
        piece = next(steady_noise(self.plan, self._map_m, self._receiver, self._seed))
        in_band = signal.sosfilt(self._band, piece[self._component == _VERTICAL])
        return in_band.std(axis=1) * self.plan.noise_m_s * COUNTS_PER_M_S

    def _pulses(self, rays: Rays, corner_hz: float, length: int) -> np.ndarray:
        """Spectra (2, receivers, frequencies) in counts, for unit motion, with their onsets at sample `_LEAD`."""
        rate_hz = self.plan.rate_hz
        sensor = self.site.settings.sensor
        source = Source(np.eye(3), (_P_OVER_S_CORNER * corner_hz, corner_hz))
        response = instruments.anti_alias(0.5, length) * delay(_LEAD, length)
        response *= instruments.geophone(self.plan.band_hz[0] / rate_hz, sensor.damping, length)
        response *= _FREE_SURFACE * COUNTS_PER_M_S * rate_hz**2
        return (attenuated_pulses(rays.t_star_s, source, rate_hz, length) * response).astype(np.complex64)

    def _direct_power(self, rays: Rays, tensor: np.ndarray, corner_hz: float) -> np.ndarray:
        """Of the direct waves (2, receivers) of `UNIT_MOMENT_N_M` on the verticals, over that of the noise."""
        length = _even_length(_LEAD + self._samples_in(_DIRECT_CYCLES))
        _, band = signal.sosfreqz(self._band, frequencies(length), fs=1)
        pulses = fft.irfft(self._pulses(rays, corner_hz, length) * band.astype(np.complex64))
        measured = pulses[..., _LEAD : _LEAD + self._samples_in(_MEASURED_CYCLES)]
        vertical = _direct_motion(rays, UNIT_MOMENT_N_M * tensor)[..., _VERTICAL]
        return np.square(measured, dtype=float).mean(axis=-1) * (vertical / self._vertical_noise_counts) ** 2

    def _coda_envelope(self, length: int) -> np.ndarray:
        """The RMS (length,) of the impulses that are scattered behind a direct wave of one."""
        lapse = np.arange(length, dtype=np.float32)
        rise = 1 - np.exp(-lapse / self._samples_in(_CODA_RISE_CYCLES))
        decay = np.exp(-lapse / self._samples_in(_CODA_DECAY_CYCLES))
        is_in_train = lapse < length - _LEAD - self._samples_in(_DIRECT_CYCLES)
        return rise * decay * is_in_train * np.float32(self.plan.coda / np.sqrt(self._samples_in(_MEASURED_CYCLES)))

    def _trains(self, event: TrueEvent) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For P and then S: the sample (channels,) at which each trace begins, and the counts (channels, samples)."""
        rng = np.random.default_rng([self._seed, 4, int(event.event_id)])
        length = _even_length(_LEAD + self._samples_in(_TRAIN_CYCLES))
        rays = self._rays(event.position_m)
        motion = _direct_motion(rays, moment_n_m(event.mw) * event.tensor)
        strength = np.linalg.norm(motion, axis=-1)
        mean_radiation = (strength / rays.spreading).mean(axis=1, keepdims=True)
        scattered = scattering_size(strength, mean_radiation * rays.spreading).astype(np.float32)
        whole, fraction = np.divmod(self._origin_sample(event) + rays.time_s * self.plan.rate_hz, 1)
        pulses = self._pulses(rays, event.corner_hz, length) * delay(fraction, length)
        envelope = self._coda_envelope(length)
        for phase in (P, S):
            series = rng.standard_normal((len(self.channels), length), np.float32)
            series *= envelope
            series *= scattered[phase, self._receiver, None]
            series[:, 0] = motion[phase, self._receiver, self._component]
            traces = fft.irfft(fft.rfft(series) * pulses[phase, self._receiver])
            yield whole[phase, self._receiver].astype(int) - _LEAD, traces


def _direct_motion(rays: Rays, tensor_n_m: np.ndarray) -> np.ndarray:
    """The amplitudes (2, receivers, 3) of P and S, east, north and up."""
    p, sh, sv = radiate(rays, tensor_n_m)
    return np.stack([p, sh + sv]) * rays.spreading[..., None]


def _even_length(samples: int) -> int:
    """The least length from `samples` up that is even and quick to transform."""
    return 2 * fft.next_fast_len((samples + 1) // 2, real=True)


def _mix(piece: np.ndarray, starts: np.ndarray, traces: np.ndarray) -> None:
    """Add each trace to its row of a piece from its own start, which may lie outside the piece."""
    length = traces.shape[1]
    for row, trace, start in zip(piece, traces, starts.tolist(), strict=True):
        if -length < start < PIECE:
            row[max(start, 0) : start + length] += trace[max(-start, 0) : PIECE - start]


def _regrouped(pieces: Iterator[np.ndarray], samples: int) -> Iterator[np.ndarray]:
    """The same counts, in pieces of so many samples. The last may be shorter."""
    left = None
    for piece in pieces:
        left = piece if left is None else np.hstack([left, piece])
        while left.shape[1] >= samples:
            yield left[:, :samples]
            left = left[:, samples:]
    if left is not None and left.shape[1]:
        yield left
