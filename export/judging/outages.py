"""What may befall a scene of any kind: a line that drops out, and machines that start and stop.

Lengths of time are in network samples.
"""

import numpy as np

from calibration.synthetics import noise
from calibration.synthetics.draws import Chance, LogUniform, Uniform
from calibration.synthetics.recordings import NOISE_COUNTS, Simulation
from edge.site.array import Array
from export.judging.scenes import LEAD, Scene
from firmware_bridge.frames import NS, from_iso

_HAS_GAPS, _HAS_MACHINES = Chance(0.2), Chance(0.12)

_EVENT_IS_CUT, _GAP = Chance(0.6), LogUniform(30, 400)
_BEFORE_P, _AFTER_S = 30.0, 100.0  # between these lies one edge of the gap
_GAP_BEGINS_THERE, _WHOLE_LINE, _RECEIVER_IS_CUT = Chance(0.5), Chance(0.75), Chance(0.5)

_STEADY, _RUNNING = Uniform(300, 1200), Chance(0.8)
_HUM, _HUM_BASE = LogUniform(0.7, 5), LogUniform(0.005, 0.15)  # over the noise; and in cycles per network sample
_OFFSET = LogUniform(0.1, 5)  # over the noise: by which a change of load moves each channel's level


def _cut_gaps(simulation: Simulation, rate_hz: float, rng: np.random.Generator) -> None:
    """Most events get a gap that begins or ends among their waves. Zeros stand for it, as a converter writes it."""
    receivers = len(simulation.counts)
    for event in simulation.truth:
        if not _EVENT_IS_CUT(rng):
            continue
        arrivals_s = [(from_iso(pick["time"]) - simulation.start_ns) / NS for pick in event["picks"]]
        edge_s = rng.uniform(min(arrivals_s) - _BEFORE_P / rate_hz, max(arrivals_s) + _AFTER_S / rate_hz)
        gap_s = _GAP(rng) / rate_hz
        start_s = edge_s if _GAP_BEGINS_THERE(rng) else edge_s - gap_s
        first, last = (round(time_s * simulation.rate_hz) for time_s in (start_s, start_s + gap_s))
        is_cut = _WHOLE_LINE(rng) | _RECEIVER_IS_CUT.many(rng, receivers)
        simulation.counts[is_cut, :, max(first, 0) : last] = 0


def _switch_machines(simulation: Simulation, rate_hz: float, rng: np.random.Generator) -> None:
    """Hum that starts, stops or changes from one sample to the next, on all working channels at once."""
    receivers, _, samples = simulation.counts.shape
    oversampling = simulation.rate_hz / rate_hz
    working = simulation.counts.any(axis=-1, keepdims=True)
    hum, base, offset = _HUM(rng), _HUM_BASE(rng) / oversampling, _OFFSET(rng)
    first, last = 0, round(LEAD * oversampling)
    while first < samples:
        length = min(last, samples) - first
        humming = _RUNNING(rng) * hum * noise.harmonics(receivers, length, base, rng)
        level = offset * rng.normal(size=working.shape)
        simulation.counts[..., first:last] += NOISE_COUNTS * (humming + level) * working
        first, last = last, last + round(_STEADY(rng) * oversampling)


def add_outages(scene: Scene) -> None:
    """To about a third of all scenes. The others stay as they are."""
    simulation, rate_hz = scene.simulation, Array.of_site(scene.believed).rate_hz
    rng = np.random.default_rng([simulation.seed, 12])
    has_machines, has_gaps = _HAS_MACHINES(rng), _HAS_GAPS(rng)
    if has_machines:
        _switch_machines(simulation, rate_hz, rng)
    if has_gaps:
        _cut_gaps(simulation, rate_hz, rng)
