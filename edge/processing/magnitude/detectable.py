"""The smallest event that the array could detect in its present noise."""

import math

import numpy as np

from edge.processing.location.observations import fewest_of_one_phase
from edge.processing.magnitude.source import LOW_STRESS_DROP_PA, peak_velocity_m_s
from edge.site.sensors import Sensors
from edge.site.site import Site

_LEAST_SNR = 6.0  # of the S wave's peak over the noise's RMS; simulated events of that strength are all found
_SHORTEST_PULSE = 0.3  # cycles of the top of the band, to which the filter stretches any pulse
_MAGNITUDES, _STEP = (-6.0, 8.0), 0.05


def noise_m_s(site: Site, sensors: Sensors, noise: np.ndarray, working: np.ndarray) -> np.ndarray:
    """Each receiver's RMS ground velocity in the band, from its channels' counts (rows,).

    It is that of its quietest channel but one, since S moves two of them. It is infinite if none can be used.
    """
    low_hz, high_hz = site.settings.signal.band_hz
    gain = np.abs(sensors.gain_by_row(np.array([math.sqrt(low_hz * high_hz)])))[:, 0]
    by_row = np.where(working & np.isfinite(gain), noise / gain, np.inf)
    ranked = np.sort(sensors.table.to_three_components(by_row, absent=np.inf))
    return np.where(np.isfinite(ranked[:, 1]), ranked[:, 1], ranked[:, 0])


def detectable_mw(site: Site, noise_m_s: np.ndarray) -> float | None:
    """For a source in the least favoured corner of the volume. None if too few receivers work."""
    working = np.isfinite(noise_m_s)
    needed = math.ceil(fewest_of_one_phase(int(working.sum())))
    if not needed:
        return None
    corners_m = site.volume_m[np.indices((2, 2, 2)).reshape(3, -1).T, np.arange(3)]
    distance_m = np.linalg.norm(corners_m[:, None] - site.receivers.position_m, axis=-1)
    shortest_s = _SHORTEST_PULSE / site.settings.signal.band_hz[1]
    too_small, enough = _MAGNITUDES
    while enough - too_small > _STEP:
        mw = (too_small + enough) / 2
        heard = peak_velocity_m_s(site, mw, distance_m, LOW_STRESS_DROP_PA, shortest_s) > _LEAST_SNR * noise_m_s
        too_small, enough = (too_small, mw) if heard.sum(axis=1).min() >= needed else (mw, enough)
    return round(enough, 1)
