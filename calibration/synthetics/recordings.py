"""A whole simulated recording of a site, with its truth."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, signal

from calibration.synthetics import instruments, noise
from calibration.synthetics.decoys import decoy
from calibration.synthetics.draws import LogUniform, Uniform
from calibration.synthetics.rays import Rays, random_mechanism, trace_rays
from calibration.synthetics.wavetrains import LEAD, LENGTH, Scattering, Source, simple_scattering, wave_trains
from edge.catalogue.records import Annotations, Event, Pick, Size
from edge.processing.magnitude.source import moment_magnitude, moment_n_m
from edge.site.site import Site
from edge.site.velocity import PHASES, S
from firmware_bridge.frames import NS, Channel, Frame

START_NS = 1_780_000_000 * NS
NOISE_COUNTS = 100.0  # in the band
COUNTS_PER_M_S = 1e10  # where the site states none
UNIT_MOMENT_N_M = 1e12  # that waves are computed for, which keeps single precision in range
_USUAL_GROUND = simple_scattering(coda_level=0.12, decay_s=0.04)
_TUBE_SPEED_M_S = 1450.0
_HIGHEST_CORNER = 0.45  # of the sample rate
_MEASURED_NOISE = 8000  # samples
_MAINS_HZ = 50
_HIGHEST_HUM = 0.06  # cycles per sample; at a low sample rate the hum is moved down to this
_NOISE_SCATTER = 0.2  # of the logarithm of the noise level, between receivers
_RESONANCE = Uniform(0.5, 1.3)  # a tool's coupling resonance, over the band's upper corner
_RESONANCE_QUALITY = Uniform(2, 8)
_S_CORNER = LogUniform(0.4, 1.5)  # a source's corner frequency, over the band's upper corner
_P_OVER_S_CORNER = 1.3
_MEASURED_CYCLES = 7  # of the top of the band, after an onset
_CLEAR_DB = 6  # of both phases; an event is weak if one is above the noise
_QUIETEST = 1e-9  # power over that of the noise


@dataclass(frozen=True)
class Quake:
    """A source to simulate."""

    time_s: float  # from the start of the recording
    position_m: Sequence[float] | np.ndarray
    snr: float | None = 30.0  # the stronger phase's typical peak over the noise; sets the magnitude
    mw: float | None = None  # or the magnitude itself
    tensor: np.ndarray | None = None  # of unit moment; random if absent
    corner_hz: float | None = None


@dataclass
class Simulation:
    """Counts (receivers, 3, samples) in the tools' own axes, and what is in them."""

    site: Site
    rate_hz: float
    seconds: float
    seed: int = 0
    ground: Scattering = _USUAL_GROUND
    hum: float = 0.5  # over the noise
    ringing: float = 0.7  # gain of the tools' resonances
    start_ns: int = START_NS
    train_length: int = LENGTH  # samples that each wave and its coda may last
    causal: bool = False  # whether the digitizer's filter is, so that nothing rings ahead of a very strong onset
    soil: np.ndarray | float = 1.0  # the response (receivers, 3, frequencies) of the ground under each receiver

    def __post_init__(self) -> None:
        self.rng = np.random.default_rng(self.seed)
        self.truth: list[Event] = []
        low_hz, top_hz = self.site.settings.signal.band_hz
        corners_hz = [low_hz, min(top_hz, _HIGHEST_CORNER * self.rate_hz)]
        self._band = signal.butter(2, corners_hz, "bandpass", fs=self.rate_hz, output="sos")
        self.counts = self._noise()
        self._response = self._instruments()
        receivers = self.site.receivers
        self._axes = receivers.axes(np.nan_to_num(receivers.azimuth_deg), self.site.settings.sensor)

    def _noise(self) -> np.ndarray:
        count = len(self.site.receivers.names)
        samples = round(self.seconds * self.rate_hz)
        counts = noise.coloured(count, samples, self.rng)
        in_band = signal.sosfilt(self._band, counts[..., :_MEASURED_NOISE])
        counts /= in_band.std(axis=-1, keepdims=True)
        mains = min(_MAINS_HZ / self.rate_hz, _HIGHEST_HUM)
        counts += self.hum * noise.harmonics(count, samples, mains, self.rng)
        counts *= NOISE_COUNTS * self.rng.lognormal(0, _NOISE_SCATTER, (count, 1, 1))
        return counts

    def _instruments(self) -> np.ndarray:
        """The response (receivers, 3, frequencies) in counts to a velocity in the rock."""
        settings = self.site.settings
        length = self.train_length
        rng = self.rng
        sensor = settings.sensor
        channels = (len(self.site.receivers.names), 3)
        digitizer = instruments.causal_anti_alias if self.causal else instruments.anti_alias
        coupling = instruments.resonance(
            centre=settings.signal.band_hz[1] * _RESONANCE.many(rng, channels) / self.rate_hz,
            quality=_RESONANCE_QUALITY.many(rng, channels),
            gain=self.ringing * rng.random(channels),
            length=length,
        )
        response = self.soil * digitizer(0.5, length) * coupling
        free_surface = np.where(self.site.on_surface, 2, 1)[:, None, None]
        response *= (sensor.counts_per_m_s or COUNTS_PER_M_S) * free_surface
        if sensor.natural_frequency_hz:
            response *= instruments.geophone(sensor.natural_frequency_hz / self.rate_hz, sensor.damping, length)
        return response

    def mix(self, starts: np.ndarray, traces: np.ndarray) -> None:
        """Add traces to the recording.

        Args:
            starts: the sample (receivers,) at which each begins. What lies outside the recording is left out.
            traces: counts (receivers, 3, samples).
        """
        for receiver, start in enumerate(starts):
            first = max(start, 0)
            last = min(start + traces.shape[-1], self.counts.shape[-1])
            if first < last:
                self.counts[receiver, :, first:last] += traces[receiver, :, first - start : last - start]

    def record(self, spectra: np.ndarray) -> np.ndarray:
        """The counts (..., receivers, 3, `train_length`) of a ground velocity's spectra, east, north and up."""
        in_tool_axes = np.einsum("rji,...rjf->...rif", self._axes, spectra)
        return fft.irfft(in_tool_axes * self._response)

    def add(self, quake: Quake) -> None:
        """Add an event, and its record to `truth`."""
        site = self.site
        rng = self.rng
        top_hz = self.site.settings.signal.band_hz[1]
        position_m = np.asarray(quake.position_m, float)
        rays = trace_rays(site.model, position_m, site.receivers.position_m)
        rays.time_s[:] += site.receivers.static_s
        corner_hz = quake.corner_hz or top_hz * _S_CORNER(rng)
        tensor = random_mechanism(rng) if quake.tensor is None else quake.tensor
        source = Source(UNIT_MOMENT_N_M * tensor, (_P_OVER_S_CORNER * corner_hz, corner_hz))
        trains = wave_trains(rays, source, self.ground, self.rate_hz, rng, self.train_length)
        traces = self.record(trains.spectra)

        measured = round(_MEASURED_CYCLES * self.rate_hz / top_hz)
        splitting = round(rays.shear_delay_s.max() * self.rate_hz)
        direct_waves = signal.sosfilt(self._band, traces[..., : LEAD + measured + splitting])[..., LEAD:]
        first_cycles = direct_waves[..., :measured]
        if quake.mw is None:
            peaks = np.abs(direct_waves).max(axis=(-2, -1))
            gain = (quake.snr or 1) * NOISE_COUNTS / np.median(peaks, axis=1).max()
        else:
            gain = moment_n_m(quake.mw) / UNIT_MOMENT_N_M
        origin = round(quake.time_s * self.rate_hz)
        for starts, train in zip(trains.start, traces, strict=True):
            self.mix(origin + starts, gain * train)

        power = np.square(gain * first_cycles).mean(axis=(-2, -1))
        noise_power = NOISE_COUNTS**2 * (1 + self.hum**2)
        snr_db = 10 * np.log10(power / noise_power + _QUIETEST)
        origin_ns = self.start_ns + round(origin * NS / self.rate_hz)
        mw = moment_magnitude(gain * UNIT_MOMENT_N_M)
        self.truth.append(self._true_event(origin_ns, position_m, mw, rays, snr_db))

    def _true_event(self, origin_ns: int, position_m: np.ndarray, mw: float, rays: Rays, snr_db: np.ndarray) -> Event:
        picks = []
        for receiver, name in enumerate(self.site.receivers.names):
            for phase, phase_name in enumerate(PHASES):
                time_ns = origin_ns + round(rays.time_s[phase, receiver] * NS)
                pick = Pick(name, phase_name, time_ns, snr_db=round(float(snr_db[phase, receiver]), 1))
                sh_delay_s, sv_delay_s = rays.shear_delay_s[:, receiver]
                if phase == S and rays.shear_delay_s.any():
                    second_ns = time_ns + round(max(sh_delay_s, sv_delay_s) * NS)
                    pick = replace(pick, wave="SV" if sh_delay_s else "SH", second_time_ns=second_ns)
                picks.append(pick)
        weaker_db, stronger_db = np.sort(np.median(snr_db, axis=1))
        grade = "clear" if weaker_db >= _CLEAR_DB else "weak" if stronger_db > 0 else "faint"
        return Event(
            event_id=str(len(self.truth) + 1),
            time_ns=origin_ns,
            picks=tuple(picks),
            flags=(),
            model_version="",
            position_m=tuple(position_m.tolist()),
            size=Size(mw=round(float(mw), 2), corner_hz=None, pgv_m_s=np.nan),
            annotations=Annotations(grade=grade),
        )

    def add_decoy(self, time_s: float, kind: str, snr: float = 30.0) -> None:
        """Add a transient that is no event.

        Args:
            time_s: from the start of the recording.
            kind: one of `decoys.DECOYS`.
            snr: its peak over the noise.
        """
        steps_m = np.linalg.norm(np.diff(self.site.receivers.position_m, axis=0), axis=1)
        along_well_m = np.append(0, np.cumsum(steps_m))
        starts, traces = decoy(kind, along_well_m / _TUBE_SPEED_M_S * self.rate_hz, self.rng)
        gain = snr * NOISE_COUNTS / np.abs(traces).max()
        self.mix(round(time_s * self.rate_hz) + starts, traces * gain)

    def frames(self, samples: int | None = None) -> Iterator[Frame]:
        """The recording as 24-bit counts in frames of `samples`, a second's worth by default."""
        samples = samples or round(self.rate_hz)
        channels = [Channel("XX", name, "", f"GP{c}") for name in self.site.receivers.names for c in "12Z"]
        for first in range(0, self.counts.shape[-1], samples):
            rounded = np.rint(self.counts[..., first : first + samples])
            part = np.clip(rounded, -(2**23), 2**23 - 1).astype(np.int32)
            start_ns = self.start_ns + round(first * NS / self.rate_hz)
            for channel, row in zip(channels, part.reshape(len(channels), -1), strict=True):
                yield Frame(channel, start_ns, self.rate_hz, row)
