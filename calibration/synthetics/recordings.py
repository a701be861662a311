"""A whole simulated recording of a site, with its truth."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import fft, signal

from calibration.synthetics import instruments, noise
from calibration.synthetics.rays import random_mechanism, trace_rays
from calibration.synthetics.wavetrains import LEAD, LENGTH, Scattering, Source, wave_trains
from edge.rows import Row
from edge.site.site import Site
from edge.site.velocity import PHASES, S
from firmware_bridge.frames import NS, Channel, Frame, iso

START_NS = 1_780_000_000 * NS
NOISE_COUNTS = 100.0  # in the band
_TUBE_SPEED_M_S = 1450.0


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
    ground: Scattering = field(default_factory=lambda: Scattering(0.12, 0.04, 2, 0.3, 0.0, 0.05))
    hum: float = 0.5  # over the noise
    ringing: float = 0.7  # gain of the tools' resonances
    start_ns: int = START_NS
    train_length: int = LENGTH  # samples that each wave and its coda may last
    causal: bool = False  # whether the digitizer's filter is, so that nothing rings ahead of a very strong onset
    soil: np.ndarray | float = 1.0  # the response (receivers, 3, frequencies) of the ground under each receiver

    def __post_init__(self) -> None:
        self.rng = rng = np.random.default_rng(self.seed)
        count, samples = len(self.site.receivers.names), round(self.seconds * self.rate_hz)
        low, high = self.site.settings.signal.band_hz
        self._band = signal.butter(2, [low, min(high, 0.45 * self.rate_hz)], "bandpass", fs=self.rate_hz, output="sos")
        self.counts = noise.coloured(count, samples, rng)
        self.counts /= signal.sosfilt(self._band, self.counts[..., :8000]).std(axis=-1, keepdims=True)
        self.counts += self.hum * noise.harmonics(count, samples, min(50 / self.rate_hz, 0.06), rng)
        self.counts *= NOISE_COUNTS * rng.lognormal(0, 0.2, (count, 1, 1))
        self.truth: list[Row] = []
        sensor, shape = self.site.settings.sensor, (count, 3)
        self._axes = self.site.receivers.axes(np.nan_to_num(self.site.receivers.azimuth_deg), sensor)
        length = self.train_length
        self._response = (instruments.causal_anti_alias if self.causal else instruments.anti_alias)(0.5, length)
        self._response = (
            self.soil
            * self._response
            * instruments.resonance(
                high * rng.uniform(0.5, 1.3, shape) / self.rate_hz,
                rng.uniform(2, 8, shape),
                self.ringing * rng.random(shape),
                length,
            )
        )
        self._response *= (sensor.counts_per_m_s or 1e10) * np.where(self.site.on_surface, 2, 1)[:, None, None]
        if sensor.natural_frequency_hz:
            self._response *= instruments.geophone(sensor.natural_frequency_hz / self.rate_hz, sensor.damping, length)

    def _mix(self, starts: np.ndarray, traces: np.ndarray) -> None:
        for receiver, start in enumerate(starts):
            first, last = max(start, 0), min(start + traces.shape[-1], self.counts.shape[-1])
            if first < last:
                self.counts[receiver, :, first:last] += traces[receiver, :, first - start : last - start]

    def add(self, quake: Quake) -> None:
        """Add an event, and its row to `truth`."""
        site, rng, position = self.site, self.rng, np.asarray(quake.position_m, float)
        rays = trace_rays(site.model, position, site.receivers.position_m)
        rays.time_s[:] += site.receivers.static_s
        corner = quake.corner_hz or site.settings.signal.band_hz[1] * noise.log_uniform(rng, 0.4, 1.5)
        tensor = random_mechanism(rng) if quake.tensor is None else quake.tensor
        trains = wave_trains(
            rays, Source(1e12 * tensor, (1.3 * corner, corner)), self.ground, self.rate_hz, rng, self.train_length
        )
        traces = fft.irfft(np.einsum("rji,prjf->prif", self._axes, trains.spectra) * self._response)
        cycles = round(7 * self.rate_hz / site.settings.signal.band_hz[1])
        first = signal.sosfilt(self._band, traces[..., : LEAD + cycles])[..., LEAD:]
        peak = np.median(np.abs(first).max(axis=(-2, -1)), axis=1).max()
        gain = 10 ** (1.5 * quake.mw + 9.1) / 1e12 if quake.mw is not None else (quake.snr or 1) * NOISE_COUNTS / peak
        origin = round(quake.time_s * self.rate_hz)
        for starts, train in zip(trains.start, traces, strict=True):
            self._mix(origin + starts, gain * train)
        origin_ns = self.start_ns + round(origin * NS / self.rate_hz)
        snr_db = 10 * np.log10(
            np.square(gain * first).mean(axis=(-2, -1)) / (NOISE_COUNTS**2 * (1 + self.hum**2)) + 1e-9
        )
        typical = np.median(snr_db, axis=1)
        picks = [
            {
                "station": name,
                "phase": PHASES[phase],
                "time": iso(origin_ns + round(rays.time_s[phase, r] * NS)),
                "snr_db": round(snr_db[phase, r], 1),
            }
            for r, name in enumerate(site.receivers.names)
            for phase in range(S + 1)
        ]
        self.truth.append(
            {
                "event_id": str(len(self.truth) + 1),
                "time": iso(origin_ns),
                **dict(zip(("east_m", "north_m", "depth_m"), position.tolist(), strict=True)),
                "mw": round(2 / 3 * (np.log10(gain * 1e12) - 9.1), 2),
                "grade": "clear" if typical.min() >= 6 else "weak" if typical.max() > 0 else "faint",
                "picks": picks,
            }
        )

    def add_decoy(self, time_s: float, kind: str, snr: float = 30.0) -> None:
        """Add one of `noise.DECOYS`."""
        along = np.cumsum(
            np.linalg.norm(
                np.diff(self.site.receivers.position_m, axis=0, prepend=self.site.receivers.position_m[:1]), axis=1
            )
        )
        starts, traces = noise.decoy(kind, along / _TUBE_SPEED_M_S * self.rate_hz, self.rng)
        self._mix(round(time_s * self.rate_hz) + starts, traces * (snr * NOISE_COUNTS / np.abs(traces).max()))

    def frames(self, samples: int | None = None) -> Iterator[Frame]:
        """The recording as 24-bit counts in frames of `samples`, a second's worth by default."""
        samples = samples or round(self.rate_hz)
        channels = [Channel("XX", name, "", f"GP{c}") for name in self.site.receivers.names for c in "12Z"]
        for first in range(0, self.counts.shape[-1], samples):
            part = np.clip(np.rint(self.counts[..., first : first + samples]), -(2**23), 2**23 - 1).astype(np.int32)
            for channel, row in zip(channels, part.reshape(len(channels), -1), strict=True):
                yield Frame(channel, self.start_ns + round(first * NS / self.rate_hz), self.rate_hz, row)
