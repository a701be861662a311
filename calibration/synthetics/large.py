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

SECONDS = 16.0  # of each record
ORIGIN_S = 7.0  # from its start to the event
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
    """A slipping fault, with the corner frequency that its magnitude and a random stress drop give.

    Args:
        site: gives the S velocity at the source.
        time_s: from the start of the recording.
        position_m: east, north and depth.
        mw: the moment magnitude.
        rng: draws the stress drop and the mechanism.
    """
    shear_m_s = site.model.speed_m_s[S, site.model.layer_at(position_m[2])]
    stress_drop_pa = _STRESS_DROP_PA(rng)
    tensor, _ = random_fault(rng)
    return Quake(time_s, position_m, None, mw, tensor, brune_corner_hz(mw, shear_m_s, stress_drop_pa))


def large_record(site: Site, rate_hz: float, kind: str, mw: float, seed: int, start_ns: int = START_NS) -> Simulation:
    """A record of one event, with a coda that lasts about as long as its waves have travelled.

    Args:
        site: gives the receivers and the velocities.
        rate_hz: the sample rate.
        kind: one of `KINDS`.
        mw: the moment magnitude.
        seed: of all that is random.
        start_ns: the record's start.
    """
    rng = np.random.default_rng([seed, 3])
    across_m, down_m, _ = KINDS[kind]
    azimuth = rng.uniform(0, 2 * np.pi)
    offset_m = np.array([across_m * np.sin(azimuth), across_m * np.cos(azimuth), down_m])
    position_m = site.volume_m.mean(axis=0) + offset_m * _FURTHER(rng)

    distance_m = np.linalg.norm(site.receivers.position_m - position_m, axis=1).mean()
    traveltime_s = distance_m / site.model.speed_m_s[S, -1]
    decay_s = traveltime_s * _CODA_DECAY(rng)
    # The simulation's scatterers come one to a sample, on each of three components.
    scatterers = 3 * decay_s * rate_hz / 2  # their energy decays twice as fast as their amplitude
    level = np.sqrt(_CODA_ENERGY(rng) / scatterers) / SCATTERER_LEVEL
    ground = simple_scattering(float(level), float(decay_s), echoes=3)
    length = 2 ** int(np.ceil(np.log2((SECONDS - ORIGIN_S) * rate_hz)))
    simulation = Simulation(site, rate_hz, SECONDS, seed, ground, start_ns=start_ns, train_length=length, causal=True)
    simulation.add(large_quake(site, ORIGIN_S, position_m, mw, rng))
    return simulation


def large_records(site: Site, rate_hz: float, seed: int) -> list[Simulation]:
    """Twelve records, a minute apart. Each one's `event_id` names its kind and magnitude."""
    records: list[Simulation] = []
    for kind, (_, _, magnitudes) in KINDS.items():
        for mw in magnitudes:
            number = len(records)
            start_ns = START_NS + 60 * number * NS
            record = large_record(site, rate_hz, kind, mw, 100 * seed + number, start_ns)
            record.truth[0] = replace(record.truth[0], event_id=f"{kind}-{mw}")
            records.append(record)
    return records
