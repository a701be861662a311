"""An earthquake far beyond a site's region: plane P and S waves from below, each with a long coda."""

import numpy as np
from scipy import fft

from calibration.synthetics.draws import Chance, Choice, LogUniform, Uniform
from calibration.synthetics.recordings import Simulation
from calibration.synthetics.wavetrains import Source, wavelets
from edge.site.velocity import P, S
from export.classifier.motions.signals import Timebase

_DISTANCE_M = LogUniform(25e3, 400e3)
_S_MINUS_P_PER_M = 1 / 8200  # seconds, in the crust
_CORNER_HZ = LogUniform(0.7, 15)
_T_STAR_S = LogUniform(0.008, 0.15)
_P_OVER_S_CORNER = 1.3
_P_OVER_S_T_STAR = 0.6
_HIGHEST_HZ = 80.0  # above which nothing is left
_TAPER_PARTS = 4  # the last of so many parts of the spectrum below that is tapered
_LATEST_DIRECT = 0.7  # of the signal's length; a later direct wave would be faded out
_SEEN = Choice({"P": 0.5, "S": 0.35, "coda": 0.15})  # what comes at the timebase's onset
_INTO_CODA_S = Uniform(1, 12)
_SINE_OF_INCIDENCE = Uniform(0.25, 0.95)
_S_OVER_P = LogUniform(1.5, 12)
_CODA_DECAY_S = LogUniform(1.0, 12.0)
_CODA_RISE_S = LogUniform(0.03, 1.2)
_DIRECT = LogUniform(0.01, 2.0)  # the direct wave's energy, over that in the first second of the coda
_SCATTERED_WAVES = 5
_SCATTERING_ANGLE = LogUniform(0.01, 0.8)  # the scatter of their directions
_POLARIZATION_SCATTER = LogUniform(0.15, 2.0)
_INCOHERENT = {True: LogUniform(0.03, 1.5), False: LogUniform(0.005, 0.25)}  # by whether it is at the surface
_HAS_GHOST = Chance(0.5)  # the free surface's reflection, in a well
_GHOST_GAIN = Uniform(0.2, 0.9)
_LONGEST_GHOST = 0.2  # of the signal's length; a longer delay would wrap around


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _phase_spectra(
    simulation: Simulation, base: Timebase, phase: int, travel: np.ndarray, arrival_s: float, rng: np.random.Generator
) -> np.ndarray:
    """One phase's impulse response (receivers, 3, frequencies up to `_HIGHEST_HZ`), east, north and up."""
    site = simulation.site
    position_m = site.receivers.position_m * [1, 1, -1]
    offset_m = position_m - position_m[(position_m @ travel).argmin()]
    speed_m_s = np.median(site.model.speed_m_s[phase, site.model.layer_at(-position_m[:, 2])])
    frequency_hz = base.frequency_hz[base.frequency_hz < _HIGHEST_HZ]

    lapse_s = np.maximum(base.time_s - arrival_s, 0)
    coda = -np.expm1(-lapse_s / _CODA_RISE_S(rng)) * np.exp(-lapse_s / _CODA_DECAY_S(rng))
    coda *= base.fade / np.sqrt(base.rate_hz)
    series = rng.standard_normal((1 + _SCATTERED_WAVES, base.length)) * coda / np.sqrt(_SCATTERED_WAVES)
    series[0] = 0
    direct_at = round((base.onset_s + arrival_s) * base.rate_hz)
    if 0 <= direct_at < _LATEST_DIRECT * base.length:
        series[0, direct_at] = np.sqrt(_DIRECT(rng))

    is_scattered = np.arange(len(series))[:, None] > 0
    travels = _unit(travel + is_scattered * rng.normal(0, _SCATTERING_ANGLE(rng), (len(series), 3)))
    motion = travels if phase == P else _unit(np.cross(travels, rng.normal(size=travels.shape)))
    motion = _unit(motion + is_scattered * rng.normal(0, _POLARIZATION_SCATTER(rng), motion.shape))
    delay_s = travels @ offset_m.T / speed_m_s + site.receivers.static_s[phase]
    waves = fft.rfft(series)[:, None, : len(frequency_hz)] * np.exp(-2j * np.pi * delay_s[..., None] * frequency_hz)
    spectra = np.einsum("wrf,wc->rcf", waves, motion)

    own = rng.standard_normal((len(position_m), 3, base.length), np.float32) * coda.astype(np.float32)
    own_spectra = fft.rfft(own)[..., : len(frequency_hz)] * np.exp(
        -2j * np.pi * delay_s[0, :, None, None] * frequency_hz
    )
    spectra += _INCOHERENT[bool(site.on_surface.any())](rng) * own_spectra
    if _HAS_GHOST(rng):
        ghost_s = np.minimum(-2 * position_m[:, 2] * travel[2] / speed_m_s, _LONGEST_GHOST * base.length / base.rate_hz)
        spectra *= 1 + _GHOST_GAIN(rng) * np.exp(-2j * np.pi * ghost_s[:, None, None] * frequency_hz)
    return spectra


def distant_earthquake(simulation: Simulation, base: Timebase, rng: np.random.Generator) -> np.ndarray:
    """Counts (receivers, 3, samples) of any size. The timebase's onset is that of P or of S, or lies in the coda."""
    s_minus_p_s = _DISTANCE_M(rng) * _S_MINUS_P_PER_M
    p_s = {"P": 0, "S": -s_minus_p_s, "coda": -s_minus_p_s - _INTO_CODA_S(rng)}[_SEEN(rng)]
    azimuth = rng.uniform(0, 2 * np.pi)
    sine = _SINE_OF_INCIDENCE(rng)
    travel = np.array([sine * np.sin(azimuth), sine * np.cos(azimuth), np.sqrt(1 - sine**2)])
    corner_hz = _CORNER_HZ(rng)
    t_star_s = _T_STAR_S(rng) * np.array([[_P_OVER_S_T_STAR], [1.0]])
    pulses = wavelets(
        t_star_s, Source(np.eye(3), (_P_OVER_S_CORNER * corner_hz, corner_hz)), base.rate_hz, base.length
    )[:, 0]
    pulses /= np.linalg.norm(pulses, axis=-1, keepdims=True)

    spectra = np.zeros((len(simulation.site.receivers.names), 3, len(base.frequency_hz)), np.complex64)
    for phase, arrival_s, gain in ((P, p_s, 1), (S, p_s + s_minus_p_s, _S_OVER_P(rng))):
        response = _phase_spectra(simulation, base, phase, travel, arrival_s, rng)
        count = response.shape[-1]
        taper = np.linspace(_TAPER_PARTS, 0, count).clip(0, 1)
        spectra[..., :count] += gain * response * pulses[phase, :count] * taper
    return simulation.record(spectra)
