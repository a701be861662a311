"""Seismic sources that the thresholds of magnitude are not meant for: distant earthquakes, and perforation shots."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from benchmarks.nuisances.scene import Nuisance, Scene, envelope
from calibration.synthetics.draws import LogUniform, Uniform
from calibration.synthetics.rays import random_fault
from calibration.synthetics.recordings import Quake, Simulation
from calibration.synthetics.wavetrains import Source, delay, wavelets
from edge.processing.magnitude.source import RADIATION, brune_corner_hz, moment_n_m
from edge.site.velocity import P, S

# The crust, and the earthquake in it
_CRUST_M_S = np.array([6100.0, 3520.0])  # of P and S
_CRUST_KG_M3 = 2750.0
_CRUST_Q = LogUniform(400, 1500)
_KAPPA_S = Uniform(0.01, 0.04)  # the attenuation under the site
_FOCAL_DEPTH_M = Uniform(3e3, 18e3)
_STRESS_DROP_PA = LogUniform(1e6, 2e7)
_P_OVER_S_CORNER = 1.4
_TRIGGERING_MW = ((30e3, 100e3, 300e3), (2.0, 3.2, 4.6))  # distances in metres, and what just triggers from there
_LARGEST_MW = 6.0
_RADIATION_FACTOR = Uniform(0.5, 1.4)  # on the mean, for each phase

# Its codas, which are sums of plane waves
_CODA_WAVES = 5  # for each phase
_CODA_LEVEL = Uniform(0.7, 2.0)  # the root of its energy over the direct wave's
_CODA_AZIMUTH_SCATTER_RAD = (0.25, 0.7)  # for P and S
_CODA_SLOWNESS = Uniform(0.8, 1.15)  # over the direct wave's
_CODA_WOBBLE = 0.4  # the scatter of its polarization, over its amplitude
_CODA_DECAY_S = ((30e3, 300e3), (1.2, 3.0))  # distances in metres, and the decay time at each
_CODA_DECAYS = 3.0  # that are simulated after S
_STEEPEST_SINE = 0.95  # of the angle of incidence
_LEAD_S = 0.5

# A shot
_SHOT_MW = (-2.0, -0.8)
_SHOT_CORNER_HZ = LogUniform(200, 1000)
_SHOT_SHEAR = Uniform(0, 0.4)  # its double couple, over its isotropic part
_SHOT_AT_S = 0.1
_SHOT_S = 1.2  # that are simulated


@dataclass(frozen=True)
class _PlaneWave:
    """One that comes up from below."""

    phase: int
    slowness_s_m: float  # horizontal
    back_azimuth_rad: float


def _plane_wave_response(scene: Scene, wave: _PlaneWave, wobble: float, length: int) -> np.ndarray:
    """The spectra (receivers, 3, frequencies) of a wave of unit amplitude, with its reflection at the free surface.

    Args:
        scene: gives the receivers and the layers.
        wave: its direction.
        wobble: the scatter of its polarization.
        length: the samples of the trace.
    """
    rng = scene.rng
    model = scene.site.model
    depth_m = scene.position_m[:, 2]
    sines = np.minimum(wave.slowness_s_m * model.speed_m_s[wave.phase], _STEEPEST_SINE)  # in each layer
    cosines = np.sqrt(1 - sines**2)
    vertical_s = model.thickness_between(np.zeros_like(depth_m), depth_m) @ (cosines / model.speed_m_s[wave.phase])
    radial = -np.array([np.sin(wave.back_azimuth_rad), np.cos(wave.back_azimuth_rad), 0])
    horizontal_s = wave.slowness_s_m * (scene.position_m - scene.position_m.mean(axis=0)) @ radial

    layers = model.layer_at(depth_m)
    sine = sines[layers, None]
    cosine = cosines[layers, None]
    up = np.array([0, 0, 1])
    if wave.phase == P:
        motion = sine * radial + cosine * up
    else:
        angle = rng.uniform(0, 2 * np.pi)
        motion = np.cos(angle) * np.cross(up, radial) + np.sin(angle) * (cosine * radial - sine * up)
    motion = motion + rng.normal(0, wobble, 3)

    rising = delay((horizontal_s - vertical_s) * scene.rate_hz, length)
    reflected = delay((horizontal_s + vertical_s) * scene.rate_hz, length)
    return motion[..., None].astype(np.float32) * (rising + reflected)[:, None]


def _wave_train(scene: Scene, wave: _PlaneWave, lapse_s: np.ndarray, decay_s: float) -> np.ndarray:
    """The spectra (receivers, 3, frequencies) of one phase's impulse response: its direct wave and its coda.

    Args:
        scene: gives the receivers.
        wave: the direct one.
        lapse_s: each sample's time after it reaches the ground above the array.
        decay_s: of the coda's amplitude.
    """
    rng = scene.rng
    length = len(lapse_s)
    spectra = _plane_wave_response(scene, wave, 0.0, length) * delay(-lapse_s[0] * scene.rate_hz, length)
    fading = (lapse_s > 0) * np.exp(-np.maximum(lapse_s, 0) / decay_s)
    level = _CODA_LEVEL(rng) / np.sqrt(_CODA_WAVES) / np.linalg.norm(fading)
    for _ in range(_CODA_WAVES):
        scattered = _PlaneWave(
            phase=wave.phase,
            slowness_s_m=wave.slowness_s_m * _CODA_SLOWNESS(rng),
            back_azimuth_rad=rng.normal(wave.back_azimuth_rad, _CODA_AZIMUTH_SCATTER_RAD[wave.phase]),
        )
        scatterers = fft.rfft(level * fading * rng.normal(size=length)).astype(np.complex64)
        spectra += _plane_wave_response(scene, scattered, _CODA_WOBBLE, length) * scatterers
    return spectra


def distant_earthquake(distances_m: LogUniform, scene: Scene) -> Nuisance:
    """Brune's source in a uniform crust (Aki and Richards 2002, equation 4.29), whose waves arrive as plane ones.

    Args:
        distances_m: draws the epicentral distance.
        scene: its size sets the magnitude.
    """
    rng = scene.rng
    epicentral_m = distances_m(rng)
    distance_m = np.hypot(epicentral_m, _FOCAL_DEPTH_M(rng))
    back_azimuth_rad = rng.uniform(0, 2 * np.pi)
    least_mw = np.interp(epicentral_m, *_TRIGGERING_MW)
    mw = least_mw + scene.size * (_LARGEST_MW - least_mw)
    corner_hz = brune_corner_hz(mw, _CRUST_M_S[S], _STRESS_DROP_PA(rng))

    travel_s = distance_m / _CRUST_M_S
    from_below_s = scene.position_m[:, 2].max() / scene.site.model.speed_m_s[P].min()
    arrival_s = _LEAD_S + from_below_s + travel_s - travel_s[P]
    decay_s = np.interp(epicentral_m, *_CODA_DECAY_S)
    samples = len(scene.times_s(arrival_s[S] + _CODA_DECAYS * decay_s))
    length = 2 * fft.next_fast_len(samples // 2 + round(2 * scene.rate_hz), real=True)  # so that nothing wraps around
    time_s = np.arange(length) / scene.rate_hz

    t_star_s = travel_s / _CRUST_Q(rng) + _KAPPA_S(rng)
    source = Source(np.eye(3), (_P_OVER_S_CORNER * corner_hz, corner_hz))
    pulses = wavelets(t_star_s[:, None], source, scene.rate_hz, length)
    amplitudes = moment_n_m(mw) * np.array(RADIATION) / (4 * np.pi * _CRUST_KG_M3 * _CRUST_M_S**3 * distance_m)
    decays_s = max(decay_s, (arrival_s[S] - arrival_s[P]) / _CODA_DECAYS), decay_s  # the P coda lasts until S
    spectra = np.zeros((scene.receivers, 3, length // 2 + 1), complex)
    for phase in (P, S):
        wave = _PlaneWave(phase, epicentral_m / distance_m / _CRUST_M_S[phase], back_azimuth_rad)
        train = _wave_train(scene, wave, time_s - arrival_s[phase], decays_s[phase])
        train = fft.irfft(train) * (time_s > _LEAD_S / 2) * (time_s < time_s[samples])
        spectra += amplitudes[phase] * _RADIATION_FACTOR(rng) * pulses[phase] * fft.rfft(train)

    velocity_m_s = fft.irfft(spectra)[..., :samples] * envelope(time_s[:samples], _LEAD_S / 2, decay_s)
    return replace(scene.recorded(velocity_m_s), back_azimuth_deg=float(np.degrees(back_azimuth_rad)))


def perforation_shot(scene: Scene) -> Nuisance:
    """An explosion in the volume, with a little shear."""
    rng = scene.rng
    fault, _ = random_fault(rng)
    shot = Quake(
        time_s=_SHOT_AT_S,
        position_m=rng.uniform(*scene.site.volume_m),
        mw=float(np.interp(scene.size, (0, 1), _SHOT_MW)),
        tensor=np.eye(3) + _SHOT_SHEAR(rng) * fault,
        corner_hz=_SHOT_CORNER_HZ(rng),
    )
    simulation = Simulation(scene.site, scene.rate_hz, _SHOT_S, int(rng.integers(2**31)), causal=True)
    simulation.counts[:] = 0
    simulation.add(shot)
    return Nuisance(simulation.counts, pgv_m_s=np.nan)
