"""What shakes a string of tools from within its own well."""

import numpy as np

from benchmarks.nuisances.scene import Nuisance, Scene, envelope, summed
from calibration.synthetics.draws import Chance, LogUniform, Uniform

_MOST_M_S = 2e-2  # of a tool that is shaken directly
_CABLE_M_S = Uniform(3200, 5000)  # the speed of an extensional wave in the wireline

# Rattling
_RATTLE_S = LogUniform(0.3, 3.5)
_RATTLE_LOW_HZ = LogUniform(8, 80)
_RATTLE_HIGH_HZ = LogUniform(150, 600)
_RATTLE_RISE_S = LogUniform(0.005, 0.4)
_RATTLE_FALL_S = LogUniform(0.05, 0.5)
_TOOL_SCATTER = Uniform(0.1, 0.8)  # of the logarithm of the amplitude, between tools

# Stick and slip
_SLIPS = (1, 15)  # from the first up to, but not including, the second
_SLIP_INTERVAL_S = LogUniform(0.03, 0.3)
_SLIP_JITTER_S = LogUniform(0.0005, 0.02)  # between tools
_SLIP_HZ = LogUniform(25, 200)  # at which a tool rings on its clamp
_SLIP_DETUNING = Uniform(0.7, 1.3)  # of that frequency, between channels
_SLIP_CYCLES = Uniform(0.7, 6)
_SLIP_SIDEWAYS = Uniform(0.1, 0.6)  # its motion across the well, over that along it
_IS_WHOLE_STRING = Chance(0.6)  # that slips; otherwise a few neighbours do
_FEWEST_SLIPPING = 4
_SLIP_TAIL_S = 0.6

# Waves in the well's fluid
_TUBE_M_S = Uniform(1250, 1550)
_TUBE_SIDEWAYS = Uniform(0.05, 0.4)  # a tool's motion across the well, over that along it
_TUBE_SCATTER = 0.2  # of the logarithm of the amplitude, between tools
_RATHOLE_M = Uniform(10, 300)  # from the deepest tool to the plug that reflects the wave
_REFLECTION = Uniform(0.2, 0.9)
_COMES_FROM_ABOVE = Chance(0.7)
_PULSES = (1, 7)
_PULSE_INTERVAL_S = LogUniform(0.08, 0.5)
_PULSE_HZ = LogUniform(15, 150)
_PULSE_CYCLES = Uniform(0.5, 3)
_HAMMER_PERIOD_S = Uniform(0.3, 0.9)  # between reversals of the pressure
_HAMMER_REVERSALS = 4
_HAMMER_LOSS = Uniform(0.4, 0.8)  # from one reversal to the next
_HAMMER_HZ = LogUniform(3, 20)  # from the time in which the valve closes
_HAMMER_CYCLES = Uniform(0.3, 0.8)
_TUBE_TAIL_S = 0.7


def _along_well_m(scene: Scene) -> np.ndarray:
    """Each tool's distance from the first."""
    steps_m = np.linalg.norm(np.diff(scene.position_m, axis=0), axis=1)
    return np.append(0, np.cumsum(steps_m))


def _well_axes(scene: Scene) -> np.ndarray:
    """The unit vector (receivers, 3) down the well at each tool."""
    tangent = np.gradient(scene.position_m, axis=0) * [1, 1, -1]
    return tangent / np.linalg.norm(tangent, axis=1, keepdims=True)


def tube_wave(scene: Scene, pressure: np.ndarray, is_from_above: bool = True) -> np.ndarray:
    """The tools' velocity (receivers, 3, samples) in a wave along the well's fluid, and in its reflection.

    Args:
        scene: gives the tools.
        pressure: the waveform at the first tool that it reaches.
        is_from_above: whether it goes down the well.
    """
    rng = scene.rng
    along_m = _along_well_m(scene)
    direct_m = along_m if is_from_above else along_m[-1] - along_m
    reflected_m = 2 * (along_m[-1] + _RATHOLE_M(rng)) - direct_m
    speed_m_s = _TUBE_M_S(rng)
    direct = scene.delayed(pressure, direct_m / speed_m_s)
    reflected = -_REFLECTION(rng) * scene.delayed(pressure, reflected_m / speed_m_s)

    direction = _well_axes(scene) + rng.normal(0, _TUBE_SIDEWAYS(rng), (scene.receivers, 3))
    direction *= rng.lognormal(0, _TUBE_SCATTER, (scene.receivers, 1))
    return summed([direction[..., None] * wave[:, None] for wave in (direct, reflected)])


def wireline_rattle(scene: Scene) -> Nuisance:
    """Every tool rattles by itself, from when a jerk of the cable reaches it."""
    rng = scene.rng
    seconds = _RATTLE_S(rng)
    rattle = scene.band_noise((scene.receivers, 3), seconds, (_RATTLE_LOW_HZ(rng), _RATTLE_HIGH_HZ(rng)))
    rattle *= envelope(scene.times_s(seconds), _RATTLE_RISE_S(rng), _RATTLE_FALL_S(rng))
    rattle *= rng.lognormal(0, _TOOL_SCATTER(rng), (scene.receivers, 1, 1))
    delay_s = _along_well_m(scene) / _CABLE_M_S(rng)
    return scene.shaken(scene.delayed(rattle, delay_s[:, None]), _MOST_M_S)


def dragged_tools(scene: Scene) -> Nuisance:
    """Tools stick and slip along the casing, each soon after the one above it, and ring on their clamps."""
    rng = scene.rng
    slips = rng.integers(*_SLIPS)
    slips_s = np.cumsum(rng.exponential(_SLIP_INTERVAL_S(rng), slips))
    slips_s -= slips_s[0]
    strengths = rng.lognormal(0, _TOOL_SCATTER(rng), slips)
    seconds = slips_s[-1] + _SLIP_TAIL_S
    delay_s = _along_well_m(scene) / _CABLE_M_S(rng)
    jitter_s = _SLIP_JITTER_S(rng)
    frequency_hz = _SLIP_HZ(rng)
    cycles = _SLIP_CYCLES(rng)
    direction = _well_axes(scene) + rng.normal(0, _SLIP_SIDEWAYS(rng), (scene.receivers, 3))
    slipping = scene.receivers if _IS_WHOLE_STRING(rng) else rng.integers(_FEWEST_SLIPPING, scene.receivers)

    velocity = np.zeros((scene.receivers, 3, len(scene.times_s(seconds))))
    for receiver in range(slipping):
        times_s = slips_s + delay_s[receiver] + rng.exponential(jitter_s, slips)
        for component, share in enumerate(direction[receiver]):
            ringing = scene.damped_sine(frequency_hz * _SLIP_DETUNING(rng), cycles)
            velocity[receiver, component] = scene.blows(seconds, times_s, share * strengths, ringing)
    return scene.shaken(velocity * envelope(scene.times_s(seconds), 1 / scene.rate_hz, _SLIP_TAIL_S / 2), _MOST_M_S)


def tube_wave_train(scene: Scene) -> Nuisance:
    """Blows on the wellhead, or gas that enters below the string."""
    rng = scene.rng
    pulses = rng.integers(*_PULSES)
    times_s = np.arange(pulses) * _PULSE_INTERVAL_S(rng)
    ringing = scene.damped_sine(_PULSE_HZ(rng), _PULSE_CYCLES(rng))
    pressure = scene.blows(times_s[-1] + _TUBE_TAIL_S, times_s, rng.lognormal(0, 0.5, pulses), ringing)
    return scene.shaken(tube_wave(scene, pressure, _COMES_FROM_ABOVE(rng)), _MOST_M_S)


def water_hammer(scene: Scene) -> Nuisance:
    """A valve closes, and a slow pulse goes to and fro in the well, changing its sign at each reversal."""
    rng = scene.rng
    reversals = np.arange(_HAMMER_REVERSALS)
    times_s = reversals * _HAMMER_PERIOD_S(rng)
    strengths = (-_HAMMER_LOSS(rng)) ** reversals
    ringing = scene.damped_sine(_HAMMER_HZ(rng), _HAMMER_CYCLES(rng))
    pressure = scene.blows(times_s[-1] + _TUBE_TAIL_S, times_s, strengths, ringing)
    return scene.shaken(tube_wave(scene, pressure), _MOST_M_S)
