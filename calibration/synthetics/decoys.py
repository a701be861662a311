"""Decoys: transients that a detector may take for events.

Frequencies are in cycles per sample, and traces have shape (receivers, 3, RING_LENGTH).
"""

import numpy as np

from calibration.synthetics.draws import Chance, LogUniform, Uniform
from calibration.synthetics.noise import RING_LEAD, RING_LENGTH, coloured, ringing

DECOYS = ("spike", "channel spikes", "tool slip", "tube wave", "burst")

_SPIKE_SCATTER = Uniform(0.05, 1)  # between channels, about a height of 0 or 1
_SPIKE_WIDTHS = (1, 1, 2, 3, 6)  # samples
_SPIKE_EVERY = (60, 600)  # samples, on one channel
_SLIP_FREQUENCY = LogUniform(0.02, 0.2)  # of a tool that rings after slipping on its clamp
_SLIP_DETUNING = Uniform(0.9, 1.1)  # each component's frequency, over that
_SLIP_CYCLES = Uniform(2, 10)  # in which the ringing decays
_TUBE_FREQUENCY = LogUniform(0.012, 0.07)
_TUBE_CYCLES = Uniform(0.6, 4)  # in which a tube wave decays
_TUBE_SIDEWAYS = Uniform(0.05, 0.4)  # its motion across the well, over that along it
_TUBE_SCATTER = 0.2  # of the logarithm of its amplitude, between receivers
_TUBE_GOES_DOWN = Chance(0.6)
_BURST_SHARPNESS = LogUniform(1, 20)  # the power of its Hann envelope


def decoy(kind: str, tube_delay: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """One transient's start (receivers,) in samples, and its traces.

    Args:
        kind: one of `DECOYS`.
        tube_delay: the samples that a wave in the well's fluid takes to reach each receiver.
        rng: draws its shape.
    """
    receivers = len(tube_delay)
    start = np.zeros(receivers, int)
    traces = np.zeros((receivers, 3, RING_LENGTH), np.float32)
    receiver = rng.integers(receivers)
    if kind == "spike":
        heights = rng.normal(rng.choice([0, 1]), _SPIKE_SCATTER(rng), (receivers, 3, 1))
        width = rng.choice(_SPIKE_WIDTHS)
        traces[..., RING_LEAD : RING_LEAD + width] = heights
    elif kind == "channel spikes":
        channel = rng.integers(3)
        every = rng.integers(*_SPIKE_EVERY)
        traces[receiver, channel, RING_LEAD::every] = 1
    elif kind == "tool slip":
        frequency = _SLIP_FREQUENCY(rng)
        for component in range(3):
            ring = ringing(rng, frequency * _SLIP_DETUNING(rng), _SLIP_CYCLES(rng))
            traces[receiver, component] = rng.normal() * ring
    elif kind == "tube wave":
        motion = rng.normal(0, _TUBE_SIDEWAYS(rng), (receivers, 3))
        motion[:, 2] = rng.lognormal(0, _TUBE_SCATTER, receivers)
        traces[:] = motion[..., None] * ringing(rng, _TUBE_FREQUENCY(rng), _TUBE_CYCLES(rng))
        delay = tube_delay if _TUBE_GOES_DOWN(rng) else tube_delay.max() - tube_delay
        start = np.round(delay).astype(int)
    else:
        envelope = np.hanning(RING_LENGTH) ** _BURST_SHARPNESS(rng)
        is_affected = rng.random(receivers) < rng.random()
        is_affected[receiver] = True
        traces[is_affected] = coloured(int(is_affected.sum()), RING_LENGTH, rng) * envelope
    return start, traces
