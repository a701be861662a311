"""Machines that start and stop, in a scene of any kind. Lengths of time are in network samples."""

import numpy as np

from calibration.synthetics import noise
from calibration.synthetics.draws import Chance, LogUniform, Uniform
from calibration.synthetics.recordings import NOISE_COUNTS
from export.classifier.scenes import LEAD, Scene

_HAS_MACHINES = Chance(0.12)
_STEADY = Uniform(300, 1200)
_RUNNING = Chance(0.8)
_HUM = LogUniform(0.7, 5)  # over the noise
_HUM_BASE = LogUniform(0.005, 0.15)  # cycles per network sample
_OFFSET = LogUniform(0.1, 5)  # over the noise: by which a change of load moves each channel's level


def add_machines(scene: Scene) -> None:
    """To some scenes, hum that starts, stops or changes from one sample to the next on all working channels."""
    simulation = scene.simulation
    rng = np.random.default_rng([simulation.seed, 12])
    if not _HAS_MACHINES(rng):
        return
    receivers, _, samples = simulation.counts.shape
    oversampling = scene.oversampling
    working = simulation.counts.any(axis=-1, keepdims=True)
    hum = _HUM(rng)
    base = _HUM_BASE(rng) / oversampling
    offset = _OFFSET(rng)
    first = 0
    last = round(LEAD * oversampling)
    while first < samples:
        length = min(last, samples) - first
        humming = _RUNNING(rng) * hum * noise.harmonics(receivers, length, base, rng)
        level = offset * rng.normal(size=working.shape)
        simulation.counts[..., first:last] += NOISE_COUNTS * (humming + level) * working
        first = last
        last = last + round(_STEADY(rng) * oversampling)
