"""Local magnitude, from the amplitudes of a simulated Wood-Anderson seismograph."""

import numpy as np

from edge.site.settings import LocalMagnitude

# IASPEI's (2013) standard, after Uhrhammer and Collins (1990).
_PERIOD_S = 0.8
_DAMPING = 0.7  # of critical
_REFERENCE_KM = 100.0  # the distance at which Richter's scale is anchored
_MIN_DISTANCE_KM = 0.01  # keeps the logarithm of the distance finite


def wood_anderson(frequency_hz: np.ndarray, gain: float) -> np.ndarray:
    """The complex response at some frequencies, for a static `gain`, in mm on the record per m/s of the ground."""
    s = 2j * np.pi * frequency_hz
    natural_rad_s = 2 * np.pi / _PERIOD_S
    poles = s * s + 2 * _DAMPING * natural_rad_s * s + natural_rad_s**2
    return 1000 * gain * s / poles


def distance_term(scale: LocalMagnitude, distance_km: np.ndarray) -> np.ndarray:
    """-log10(A0), in the form of Hutton and Boore (1987) with a term for near stations.

    Args:
        scale: its coefficients, or a table, which gives NaN beyond its ends.
        distance_km: of any shape.
    """
    if scale.table:
        known_km, terms = np.transpose(scale.table)
        return np.interp(distance_km, known_km, terms, left=np.nan, right=np.nan)
    distance_km = np.maximum(distance_km, _MIN_DISTANCE_KM)
    spreading = scale.spreading * np.log10(distance_km / _REFERENCE_KM)
    attenuation = scale.attenuation_per_km * (distance_km - _REFERENCE_KM)
    near_term = scale.near * np.exp(-scale.near_per_km * distance_km)
    return spreading + attenuation + scale.constant + near_term


def local_magnitude(
    scale: LocalMagnitude, names: tuple[str, ...], to_receivers_m: np.ndarray, amplitude_mm: np.ndarray
) -> float | None:
    """The median over the stations, each the mean over its components. None if no station has an amplitude.

    Args:
        scale: the distance term and the station corrections.
        names: of the receivers.
        to_receivers_m: from the source to each (receivers, 3).
        amplitude_mm: from zero to peak (receivers, components); NaN where it is not to be used.
    """
    is_measured = np.isfinite(amplitude_mm)
    summed_log = np.log10(np.where(is_measured, amplitude_mm, 1)).sum(axis=1)
    log_amplitude = summed_log / np.maximum(is_measured.sum(axis=1), 1)
    axes = 2 if scale.distance == "epicentral" else 3
    distance_km = np.linalg.norm(to_receivers_m[:, :axes], axis=1) / 1000
    station_corrections = np.array([scale.stations.get(name, 0.0) for name in names])
    by_station = log_amplitude + distance_term(scale, distance_km) + station_corrections
    is_usable = is_measured.any(axis=1) & np.isfinite(by_station)
    return float(np.median(by_station[is_usable])) if is_usable.any() else None
