"""Voltages that the cables pick up, and errors of the digitizer. The ground does not move."""

import numpy as np
from scipy import signal

from benchmarks.nuisances.scene import OVERSAMPLING, Nuisance, Scene, envelope
from calibration.synthetics.draws import Chance, Choice, LogUniform, Uniform

# Pickup
_HAS_MIXED_POLARITY = Chance(0.6)  # from the imbalance of each pair of wires
_PICKUP_SCATTER = Uniform(0.1, 0.8)  # of the logarithm of the gain, between channels
_REACHED_SHARE = Choice({1.0: 0.75, 0.6: 0.25})  # of the receivers
_CIRCUIT_SCATTER = Choice({0.0: 0.4, 0.03: 0.3, 0.15: 0.3})  # of the logarithm of a frequency or a time constant

# Lightning
_STROKES = (1, 7)  # from the first up to, but not including, the second
_STROKE_INTERVAL_S = LogUniform(0.02, 0.2)
_LATER_STROKE = Uniform(0.2, 1.1)  # over the first
_RINGS = Chance(0.6)  # the circuit of the coil and the cable; otherwise it is overdamped
_RINGING_FREQUENCY = LogUniform(0.02, 0.3)  # cycles per sample
_STROKE_DECAY_S = LogUniform(0.001, 0.03)
_HAS_RECOVERY = Chance(0.4)  # of an overloaded amplifier
_RECOVERY_LEVEL = Uniform(-0.3, 0.3)  # over the stroke
_RECOVERY_S = LogUniform(0.03, 0.15)
_TAIL_S = 1.0  # after the last stroke or switching

# A mains fault
_MAINS_HZ = Choice({50.0: 0.5, 60.0: 0.5})
_FAULT_S = LogUniform(0.06, 2.0)  # until a breaker clears it
_HARMONICS = (1, 3, 5, 7)
_DISTORTION = Uniform(0, 1)  # a harmonic's amplitude, times its order
_PHASE_SCATTER_RAD = Choice({0.0: 0.3, 0.3: 0.4, 1.5: 0.3})  # between channels, from inductive and capacitive pickup
_OFFSET_DECAY_S = LogUniform(0.01, 0.08)  # of the fault current's direct part
_CLEARING_S = 0.004

# Switching
_BOUNCES = (1, 12)  # of a contactor
_BOUNCE_INTERVAL_S = LogUniform(0.001, 0.04)
_SPARK_S = LogUniform(0.0002, 0.002)
_STEP_LEVEL = Uniform(-1, 1)  # of the earth's potential, over a spark
_STEP_RECOVERY_S = LogUniform(0.01, 0.2)  # of the input's high-pass

# A radio, whose envelope the inputs rectify
_KEYED_S = LogUniform(0.2, 2.5)
_SLOTS = Choice({(216.7, 1 / 8): 0.4, (17.6, 1 / 4): 0.3, (16.7, 1 / 2): 0.3})  # Hz and duty: GSM, TETRA, DMR
_RECTIFIER_S = LogUniform(0.002, 0.1)  # the time constant of its coupling

# A digitizer's glitch
_GLITCH = Choice({"garbage": 0.4, "stuck bit": 0.3, "offset": 0.3})
_GLITCH_S = LogUniform(0.004, 0.6)
_BIT_IS_SET = Chance(0.3)  # for each sample


def _input_times_s(scene: Scene, seconds: float) -> np.ndarray:
    return scene.times_s(OVERSAMPLING * seconds) / OVERSAMPLING


def _pickup(scene: Scene) -> np.ndarray:
    """Each channel's gain (receivers, 3, 1)."""
    rng = scene.rng
    gain = rng.lognormal(0, _PICKUP_SCATTER(rng), (scene.receivers, 3, 1))
    gain *= rng.choice([-1, 1], gain.shape if _HAS_MIXED_POLARITY(rng) else None)
    gain[round(_REACHED_SHARE(rng) * scene.receivers) :] = 0
    return gain


def _circuits(scene: Scene) -> np.ndarray:
    """A factor (receivers, 3, 1) on each channel's frequency or time constant."""
    return scene.rng.lognormal(0, _CIRCUIT_SCATTER(scene.rng), (scene.receivers, 3, 1))


def _decay(time_s: np.ndarray, constant_s: np.ndarray | float) -> np.ndarray:
    """A step at time zero that dies away."""
    return (time_s >= 0) * np.exp(-np.maximum(time_s, 0) / constant_s)


def lightning(scene: Scene) -> Nuisance:
    """The return strokes of one flash, each of which rings in every channel's circuit."""
    rng = scene.rng
    later = rng.integers(*_STROKES) - 1
    strokes_s = np.cumsum([0, *(_STROKE_INTERVAL_S(rng) for _ in range(later))])
    strengths = [1, *_LATER_STROKE.many(rng, later)]
    time_s = _input_times_s(scene, strokes_s[-1] + _TAIL_S)

    ringing_hz = _RINGS(rng) * _RINGING_FREQUENCY(rng) * scene.rate_hz * _circuits(scene)
    decay_s = _STROKE_DECAY_S(rng) * _circuits(scene)
    recovery = _HAS_RECOVERY(rng) * _RECOVERY_LEVEL.many(rng, (scene.receivers, 3, 1))
    recovery_s = _RECOVERY_S(rng)
    voltage = np.zeros((scene.receivers, 3, len(time_s)))
    for stroke_s, strength in zip(strokes_s, strengths, strict=True):
        lapse_s = time_s - stroke_s
        ringing = _decay(lapse_s, decay_s) * np.cos(2 * np.pi * ringing_hz * lapse_s)
        voltage += strength * (ringing + recovery * _decay(lapse_s, recovery_s))
    return scene.induced(_pickup(scene) * voltage)


def mains_fault(scene: Scene) -> Nuisance:
    """An earth fault's current, with odd harmonics and a decaying direct part."""
    rng = scene.rng
    time_s = _input_times_s(scene, _FAULT_S(rng))
    angle = 2 * np.pi * _MAINS_HZ(rng) * time_s + rng.uniform(0, 2 * np.pi)
    phase = rng.normal(0, _PHASE_SCATTER_RAD(rng), (scene.receivers, 3, 1))
    distortion = _DISTORTION(rng)
    voltage = np.sin(angle + phase) - np.sin(angle[0] + phase) * _decay(time_s, _OFFSET_DECAY_S(rng))
    for order in _HARMONICS[1:]:
        voltage += distortion / order * np.sin(order * angle + phase)
    return scene.induced(_pickup(scene) * voltage * envelope(time_s, time_s[1], _CLEARING_S))


def switching(scene: Scene) -> Nuisance:
    """The sparks of a contactor that bounces, and a step in the earth's potential."""
    rng = scene.rng
    sparks_s = np.cumsum([_BOUNCE_INTERVAL_S(rng) for _ in range(rng.integers(*_BOUNCES))])
    time_s = _input_times_s(scene, sparks_s[-1] + _TAIL_S)
    spark_s = _SPARK_S(rng)
    sparks = sum(rng.normal() * _decay(time_s - at_s, spark_s) for at_s in sparks_s)
    step = _STEP_LEVEL(rng) * _decay(time_s - sparks_s[-1], _STEP_RECOVERY_S(rng) * _circuits(scene))
    return scene.induced(_pickup(scene) * sparks + _pickup(scene) * step)


def radio_burst(scene: Scene) -> Nuisance:
    """The time slots of a telephone or of a telemetry radio."""
    rng = scene.rng
    keyed_s = _KEYED_S(rng)
    time_s = _input_times_s(scene, keyed_s + _TAIL_S / 2)
    frame_hz, duty = _SLOTS(rng)
    is_sending = (time_s < keyed_s) & (time_s * frame_hz % 1 < duty)
    corner_hz = 1 / (2 * np.pi * _RECTIFIER_S(rng))
    coupling = signal.butter(1, corner_hz, "highpass", fs=OVERSAMPLING * scene.rate_hz)
    return scene.induced(_pickup(scene) * signal.lfilter(*coupling, is_sending.astype(float)))


def digitizer_glitch(scene: Scene) -> Nuisance:
    """Wrong numbers after the digitizer's filter: random ones, a bit that comes and goes, or a passing offset."""
    rng = scene.rng
    samples = len(scene.times_s(_GLITCH_S(rng)))
    shape = (scene.receivers, 3, samples)
    glitch = _GLITCH(rng)
    if glitch == "garbage":
        return scene.miscounted(rng.uniform(-1, 1, shape))
    if glitch == "stuck bit":
        return scene.miscounted(_BIT_IS_SET.many(rng, shape).astype(float))
    return scene.miscounted(_pickup(scene) * np.ones(shape))
