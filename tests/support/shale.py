"""Randomly drawn anisotropic rock, and shots in it."""

from dataclasses import replace

import numpy as np

from calibration.shots.arrivals import ShotArrivals
from calibration.shots.inversion import computed_times
from calibration.shots.table import Shot
from calibration.synthetics.rays import random_fault
from calibration.synthetics.recordings import Quake, Simulation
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


def fire_shots(site, rate_hz, positions_m, rng, apart_s=1.0, shear=0.4):
    """A recording of explosions, each with a random double couple of `shear` times its size; and their table."""
    simulation = Simulation(site, rate_hz, (len(positions_m) + 1.5) * apart_s, int(rng.integers(1000)))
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
