"""Local magnitude, from the amplitudes of a simulated Wood-Anderson seismograph."""

import numpy as np

from edge.site.settings import LocalMagnitude

# IASPEI's (2013) standard, after Uhrhammer and Collins (1990).
_PERIOD_S, _DAMPING = 0.8, 0.7
_REFERENCE_KM = 100.0
_NEAREST_KM = 0.01


def wood_anderson(frequency_hz: np.ndarray, gain: float) -> np.ndarray:
    """Millimetres on the record per m/s of ground velocity."""
    s = 2j * np.pi * frequency_hz
    natural_rad_s = 2 * np.pi / _PERIOD_S
    return 1000 * gain * s / (s * s + 2 * _DAMPING * natural_rad_s * s + natural_rad_s**2)


def distance_term(scale: LocalMagnitude, distance_km: np.ndarray) -> np.ndarray:
    """-log10(A0), in the form of Hutton and Boore (1987) with a term for near stations.

    A table is not carried past its ends: there it gives NaN.
    """
    if scale.table:
        known_km, terms = np.transpose(scale.table)
        return np.interp(distance_km, known_km, terms, left=np.nan, right=np.nan)
    distance_km = np.maximum(distance_km, _NEAREST_KM)
    spreading = scale.spreading * np.log10(distance_km / _REFERENCE_KM)
    attenuation = scale.attenuation_per_km * (distance_km - _REFERENCE_KM)
    return spreading + attenuation + scale.constant + scale.near * np.exp(-scale.near_per_km * distance_km)


def local_magnitude(
    scale: LocalMagnitude, names: tuple[str, ...], apart_m: np.ndarray, amplitude_mm: np.ndarray
) -> float | None:
    """The median over the stations, each the mean over its components.

    `apart_m` (receivers, 3) leads from the source to each. `amplitude_mm` (receivers, components) is from zero
    to peak, and NaN where it is not to be used.
    """
    measured = np.isfinite(amplitude_mm)
    summed_log = np.log10(np.where(measured, amplitude_mm, 1)).sum(axis=1)
    log_amplitude = summed_log / np.maximum(measured.sum(axis=1), 1)
    axes = 2 if scale.distance == "epicentral" else 3
    distance_km = np.linalg.norm(apart_m[:, :axes], axis=1) / 1000
    station_terms = np.array([scale.stations.get(name, 0.0) for name in names])
    by_station = log_amplitude + distance_term(scale, distance_km) + station_terms
    usable = measured.any(axis=1) & np.isfinite(by_station)
    return float(np.median(by_station[usable])) if usable.any() else None
