"""A channel's ground velocity during strong motion, and the peak over a receiver's components."""

import numpy as np

from edge.processing.waveforms.ground import GroundMotion, high_pass
from edge.processing.waveforms.samples import Samples
from edge.site.response import Response
from firmware_bridge.frames import NS

SETTLING_NS = 3 * NS // 2  # of samples ahead of the motion, in which the filters settle and the noise is measured
_LOWEST_HZ = 1.0  # down to which ground velocity is restored
_MOST_BELOW_BAND = 30.0  # or down to the bottom of the band over this, if that is higher
_RINGING_CYCLES = 2.0  # of the lowest frequency, for which the filters ring after the last sample
_CORNERS = 3  # of the high-pass, that are tried from the lowest up to the bottom of the band
_LEAST_SNR = 3.0  # of the peak over that of the restored noise, for a corner to be used


def ground_velocity(
    samples: Samples, response: Response, mid_band_gain: float, start_ns: int, band_low_hz: float
) -> np.ndarray:
    """One channel's velocity in m/s, from a time on.

    Args:
        samples: a stretch with no gap, if possible from `SETTLING_NS` before that time.
        response: the channel's.
        mid_band_gain: its counts per m/s in the middle of the band.
        start_ns: the start of the motion.
        band_low_hz: the bottom of the site's band.
    """
    # Just after a gap the filters have not settled, and removing the response would make a false peak.
    if samples.start_ns > start_ns - SETTLING_NS // 2:
        return _centred_counts(samples, start_ns) / mid_band_gain
    return _restored_velocity(samples, response, start_ns, band_low_hz)


def vector_peak(velocities: list[np.ndarray]) -> float:
    """The peak ground velocity of a receiver, from the velocities of its components, which end together."""
    powers = [velocity**2 for velocity in velocities if velocity.size]
    if not powers:
        return 0.0
    shared = min(map(len, powers))
    vector_power = np.sum([power[-shared:] for power in powers], axis=0)
    component_power = max(power.max() for power in powers)
    return float(np.sqrt(max(vector_power.max(), component_power)))


def _centred_counts(samples: Samples, start_ns: int) -> np.ndarray:
    """The counts from a time on, about the middle of their range. Their peak is the least that the wave had."""
    counts = samples.counts[samples.index(start_ns) :]
    if not counts.size:
        return counts
    return counts - (counts.max() + counts.min()) / 2


def _restored_velocity(samples: Samples, response: Response, start_ns: int, band_low_hz: float) -> np.ndarray:
    """With the response removed, down to the lowest frequency at which the noise stays well under the wave."""
    motion = GroundMotion(samples.counts, samples.rate_hz, _RINGING_CYCLES / _LOWEST_HZ)
    motion.remove(response.known_at(motion.frequency_hz))
    first = samples.index(start_ns)

    lowest_hz = max(_LOWEST_HZ, band_low_hz / _MOST_BELOW_BAND)
    for corner_hz in np.geomspace(min(lowest_hz, band_low_hz), band_low_hz, _CORNERS):
        velocity = motion.through(high_pass(motion.frequency_hz, corner_hz))
        wave_peak = np.abs(velocity[first:]).max(initial=0)
        noise_peak = np.abs(velocity[: first // 2]).max(initial=0)
        if wave_peak > _LEAST_SNR * noise_peak:
            break
    return velocity[first:]
