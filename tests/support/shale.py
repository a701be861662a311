"""Randomly drawn anisotropic rock, and recordings of it in which SH and SV arrive at their own times."""

from dataclasses import replace

import numpy as np

from calibration.shots.arrivals import ShotArrivals
from calibration.shots.inversion import computed_times
from calibration.shots.table import Shot
from calibration.synthetics.rays import radiate, random_fault, trace_rays
from calibration.synthetics.recordings import UNIT_MOMENT_N_M, Quake, Simulation
from calibration.synthetics.wavetrains import LEAD, Source, delay, wavelets
from calibration.traveltimes.layered import trace_layers
from edge.processing.magnitude.source import moment_n_m
from edge.site.velocity import SH, SV, P, S
from firmware_bridge.frames import NS


def in_shale(site, rng):
    """The site with anisotropy that differs from layer to layer, and with statics."""
    epsilon = rng.uniform(0.08, 0.3)
    mean = np.array([epsilon, epsilon * rng.uniform(0, 0.7), epsilon * rng.uniform(0.6, 1.3)])
    thomsen = np.outer(mean, rng.uniform(0.75, 1.25, len(site.model.top_m)))
    static_s = np.outer([1, 1.7], rng.normal(0, 0.1, len(site.receivers.names))) / site.settings.signal.band_hz[1]
    return replace(
        site, model=replace(site.model, thomsen=thomsen), receivers=replace(site.receivers, static_s=static_s)
    )


def from_sonic_log(site):
    """What is known before the shots: vertical velocities that are a little slow, and no azimuths or statics."""
    model = replace(site.model, speed_m_s=site.model.speed_m_s * [[0.98], [0.97]], thomsen=0 * site.model.thomsen)
    receivers = replace(
        site.receivers, azimuth_deg=site.receivers.azimuth_deg * np.nan, static_s=0 * site.receivers.static_s
    )
    return replace(site, model=model, receivers=receivers)


class SplitSimulation(Simulation):
    """Moves each direct SV wave from the time of SH to its own. A source needs a tensor and a corner frequency."""

    def add(self, quake):
        super().add(quake)
        site = self.site
        position_m = np.array([quake.position_m], float)
        rays = trace_rays(site.model, position_m[0], site.receivers.position_m)
        source = Source(UNIT_MOMENT_N_M * quake.tensor, (quake.corner_hz, quake.corner_hz))
        _, _, sv = radiate(rays, source.tensor_n_m) * rays.spreading[S, :, None]
        spectra = sv[..., None] * wavelets(rays.t_star_s, source, self.rate_hz)[S, :, None]
        gain = moment_n_m(self.truth[-1].mw) / UNIT_MOMENT_N_M
        for wave, sign in (SH, -1), (SV, 1):
            arrival = trace_layers(site.model, site.receivers, position_m, wave).time_s[0] * self.rate_hz
            start = np.floor(arrival).astype(int)
            traces = self.record(spectra * delay(LEAD + arrival - start)[:, None])
            self.mix(round(quake.time_s * self.rate_hz) + start - LEAD, sign * gain * traces)


def fire_shots(site, rate_hz, positions_m, rng, apart_s=1.0, shear=0.4):
    """A recording of explosions, each with a random double couple of `shear` times its size; and their table."""
    simulation = SplitSimulation(site, rate_hz, (len(positions_m) + 1.5) * apart_s, int(rng.integers(1000)))
    corner_hz = 0.7 * site.settings.signal.band_hz[1]
    shots = []
    for number, position_m in enumerate(positions_m, start=1):
        tensor = np.eye(3) + shear * random_fault(rng)[0]
        simulation.add(Quake(number * apart_s, position_m, 150, tensor=tensor, corner_hz=corner_hz))
        time_ns = simulation.start_ns + round(number * apart_s * NS)
        shots.append(Shot(f"perf-{number}", np.array(position_m, float), time_ns))
    return simulation, shots


def exact_arrivals(site, positions_m, is_sv, rng, sigma_s=3e-4):
    """Computed P and S times with Gaussian errors. A mask (sources, receivers) says which S picks are of SV."""
    times_s, _ = computed_times(site, positions_m)
    time_s = np.full((len(positions_m), 4, is_sv.shape[1]), np.nan)
    time_s[:, P] = times_s[:, P]
    time_s[:, S] = np.where(is_sv, times_s[:, SV], times_s[:, SH])
    time_s += rng.normal(0, sigma_s, time_s.shape)
    sh_share = np.where(is_sv, 0.05, 0.95)
    return ShotArrivals(positions_m, time_s, np.full(time_s.shape, sigma_s), sh_share, np.full(is_sv.shape, 0.1))
