"""The smallest magnitude that the array could detect in its present noise."""

import math

import numpy as np

from edge.processing.location.observations import fewest_of_one_phase
from edge.processing.magnitude.source import LOW_STRESS_DROP_PA, peak_velocity_m_s
from edge.site.boxes import corners
from edge.site.sensors import Sensors
from edge.site.site import Site

_MIN_SNR = 6.0  # of the S wave's peak over the noise's RMS; simulated events of that strength are all found
_SHORTEST_PULSE = 0.3  # cycles of the top of the band, to which the filter stretches any pulse
_MW_RANGE = (-6.0, 8.0)  # that is searched by bisection
_MW_PRECISION = 0.05


def noise_m_s(site: Site, sensors: Sensors, noise: np.ndarray, is_working: np.ndarray) -> np.ndarray:
    """Each receiver's RMS ground velocity in the band. It is infinite if none of its channels can be used.

    It is that of its second quietest channel, since S moves two of them.

    Args:
        site: gives the band.
        sensors: the channels' responses.
        noise: each channel's RMS (rows,) in counts.
        is_working: which channels (rows,) may be used.
    """
    low_hz, high_hz = site.settings.signal.band_hz
    centre_hz = np.array([math.sqrt(low_hz * high_hz)])
    gain = np.abs(sensors.gain_by_row(centre_hz))[:, 0]
    channel_m_s = np.where(is_working & np.isfinite(gain), noise / gain, np.inf)
    by_receiver_m_s = sensors.table.to_three_components(channel_m_s, absent=np.inf)
    ranked_m_s = np.sort(by_receiver_m_s)
    quietest_m_s = ranked_m_s[:, 0]
    second_m_s = ranked_m_s[:, 1]
    return np.where(np.isfinite(second_m_s), second_m_s, quietest_m_s)


def detectable_mw(site: Site, noise_m_s: np.ndarray) -> float | None:
    """The detection limit in the least favourable corner of the volume. None if no receiver works.

    Args:
        site: the receivers, the rock and the volume.
        noise_m_s: each receiver's noise, from the function of that name.
    """
    working_receivers = int(np.isfinite(noise_m_s).sum())
    needed_picks = math.ceil(fewest_of_one_phase(working_receivers))
    if not needed_picks:
        return None
    distance_m = np.linalg.norm(corners(site.volume_m)[:, None] - site.receivers.position_m, axis=-1)
    filter_s = _SHORTEST_PULSE / site.settings.signal.band_hz[1]

    missed_mw, detected_mw = _MW_RANGE
    while detected_mw - missed_mw > _MW_PRECISION:
        mw = (missed_mw + detected_mw) / 2
        peak_m_s = peak_velocity_m_s(site, mw, distance_m, LOW_STRESS_DROP_PA, filter_s)
        is_picked = peak_m_s > _MIN_SNR * noise_m_s  # (corners, receivers)
        if is_picked.sum(axis=1).min() >= needed_picks:
            detected_mw = mw
        else:
            missed_mw = mw
    return round(detected_mw, 1)
