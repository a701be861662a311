"""Samples that the line loses, in a scene of any kind. Lengths of time are in network samples."""

import numpy as np

from calibration.synthetics.draws import Chance, LogUniform, Uniform
from export.classifier.scenes import LEAD, Scene

_HAS_GAPS = Chance(0.12)
_LENGTH = LogUniform(30, 400)
_APART = Uniform(200, 1200)
_ON_ALL = Chance(0.75)  # receivers
_ON_THIS_ONE = Chance(0.3)


def add_gaps(scene: Scene) -> None:
    """To some scenes, runs of zeros, which the pipeline takes for gaps. They fall with no regard to the events."""
    simulation = scene.simulation
    rng = np.random.default_rng([simulation.seed, 13])
    if not _HAS_GAPS(rng):
        return
    receivers, _, samples = simulation.counts.shape
    oversampling = scene.oversampling
    first = round(LEAD * oversampling)
    while first < samples:
        last = first + round(_LENGTH(rng) * oversampling)
        has_gap = _ON_ALL(rng) | _ON_THIS_ONE.many(rng, (receivers,))
        simulation.counts[has_gap, :, first:last] = 0
        first = last + round(_APART(rng) * oversampling)
