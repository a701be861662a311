"""The events that a traffic light exists for: inside a site's volume, below it and beside it."""

from dataclasses import replace

import numpy as np

from calibration.synthetics.draws import LogUniform, Uniform
from calibration.synthetics.rays import random_fault
from calibration.synthetics.recordings import START_NS, Quake, Simulation
from calibration.synthetics.wavetrains import SCATTERER_LEVEL, simple_scattering
from edge.processing.magnitude.source import brune_corner_hz
from edge.site.site import Site
from edge.site.velocity import S
from firmware_bridge.frames import NS

SECONDS, ORIGIN_S = 16.0, 7.0
# Where, as metres across and down from the middle of the volume, and which moment magnitudes.
KINDS = {
    "inside": (50.0, 20.0, (-0.5, 0.5, 1.5, 2.5)),
    "below": (500.0, 1500.0, (0.5, 1.5, 2.5, 3.5)),
    "beside": (3000.0, 300.0, (0.5, 1.5, 2.5, 3.5)),
}
_STRESS_DROP_PA = LogUniform(0.5e6, 10e6)
_CODA_ENERGY = Uniform(0.1, 0.6)  # over that of the direct wave
_FURTHER = Uniform(0.8, 1.2)  # than its kind says
_CODA_DECAY = Uniform(0.3, 0.8)  # of the S traveltime


def large_quake(site: Site, time_s: float, position_m: np.ndarray, mw: float, rng: np.random.Generator) -> Quake:
    """A slipping fault, with the corner frequency that its size and a random stress drop give."""
    shear_m_s = site.model.speed_m_s[S, site.model.layer_at(position_m[2])]
    stress_drop_pa = _STRESS_DROP_PA(rng)
    tensor, _ = random_fault(rng)
    return Quake(time_s, position_m, None, mw, tensor, brune_corner_hz(mw, shear_m_s, stress_drop_pa))


def large_record(site: Site, rate_hz: float, kind: str, mw: float, seed: int, start_ns: int = START_NS) -> Simulation:
    """`SECONDS` that hold one event of a kind, with a coda that lasts as long as its waves have travelled."""
    rng, (across_m, down_m, _) = np.random.default_rng([seed, 3]), KINDS[kind]
    bearing = rng.uniform(0, 2 * np.pi)
    shift_m = np.array([across_m * np.sin(bearing), across_m * np.cos(bearing), down_m]) * _FURTHER(rng)
    position_m = site.volume_m.mean(axis=0) + shift_m
    travel_s = np.linalg.norm(site.receivers.position_m - position_m, axis=1).mean() / site.model.speed_m_s[S, -1]
    decay_s = travel_s * _CODA_DECAY(rng)
    # The simulation's scatterers come one to a sample, on each of three components.
    scatterers = 3 * decay_s * rate_hz / 2  # their energy decays twice as fast as their amplitude
    level = np.sqrt(_CODA_ENERGY(rng) / scatterers) / SCATTERER_LEVEL
    ground = simple_scattering(float(level), float(decay_s), echoes=3)
    length = 2 ** int(np.ceil(np.log2((SECONDS - ORIGIN_S) * rate_hz)))
    simulation = Simulation(site, rate_hz, SECONDS, seed, ground, start_ns=start_ns, train_length=length, causal=True)
    simulation.add(large_quake(site, ORIGIN_S, position_m, mw, rng))
    return simulation


def large_records(site: Site, rate_hz: float, seed: int) -> list[Simulation]:
    """Twelve, a minute apart. Each one's `event_id` names its kind and magnitude."""
    records: list[Simulation] = []
    for kind, (_, _, magnitudes) in KINDS.items():
        for mw in magnitudes:
            record = large_record(site, rate_hz, kind, mw, 100 * seed + len(records), START_NS + 60 * len(records) * NS)
            record.truth[0] = replace(record.truth[0], event_id=f"{kind}-{mw}")
            records.append(record)
    return records
