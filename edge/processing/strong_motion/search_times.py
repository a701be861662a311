"""How long a regional search waits for a wave, and how far back it reads."""

import numpy as np

from edge.processing.detection.arrivals import PredictedArrivals
from edge.processing.detection.regional.scales import TimeScales
from edge.processing.strong_motion.reconciliation_settings import RECONCILIATION
from edge.processing.strong_motion.trigger import crossing_s
from edge.site.site import Site
from edge.site.velocity import P, S
from firmware_bridge.alignment.aligner import TICK_NS
from firmware_bridge.frames import NS

_LOOK_BACK_MARGIN_S = 1


def look_back_s(site: Site, scales: TimeScales) -> float:
    """How far back a regional search may read: from the noise ahead of its earliest P to its last S."""
    waves_s = 2 * scales.longest_s_minus_p_s + crossing_s(site)
    return scales.lead_s + waves_s + pulse_s(site, np.inf) + _LOOK_BACK_MARGIN_S


def pulse_s(site: Site, period_s: float) -> float:
    """For how long after its onset a wave of some period must be recorded."""
    by_period_s = np.clip(RECONCILIATION.pulse_periods * period_s, *RECONCILIATION.pulse_range_s)
    by_band_s = RECONCILIATION.pulse_cycles_of_band / site.settings.signal.band_hz[0]
    return float(max(by_period_s, by_band_s))


def certain_from_ns(found: PredictedArrivals, pulse_ns: float, is_surely_red: bool) -> float | None:
    """From when an event can be given although a later S wave could yet come. None if it cannot.

    Args:
        found: by a search that was not the last.
        pulse_ns: for how long its waves must be recorded.
        is_surely_red: whether it is an earthquake that turns the light red, whatever an S wave may add.
    """
    if found.has_clear_s:
        return float(found.arrivals_ns[S].max() + pulse_ns - TICK_NS)
    if "clipped" in found.event.flags:
        wait_ns = pulse_ns - TICK_NS if is_surely_red else RECONCILIATION.wait_after_clipped_p_s * NS
        return float(found.arrivals_ns[P].max() + wait_ns)
    return None
