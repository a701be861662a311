"""Electrical transients among an event's waves, which would raise its magnitude and its ground velocity."""

from dataclasses import replace

import numpy as np

from edge.catalogue.records import Size
from edge.numerics import median, medians
from edge.processing.magnitude.source import must_detect_mw
from edge.processing.magnitude.waves import Located
from edge.processing.waveforms.electrical.plane_wave import PlaneWaveTest
from edge.processing.waveforms.electrical.shapes import level
from edge.processing.waveforms.electrical.transients import ElectricalTransients
from edge.processing.waveforms.ground import across_gaps
from edge.processing.waveforms.traces import Traces
from edge.site.site import Site
from edge.site.velocity import S

_HARMLESS_MW = 1.0  # under every threshold of magnitude, from where the time to look for them is saved
_HARMLESS_PGV_SHARE = 0.5  # of a threshold of ground velocity, likewise
_LEAD_S = 0.3  # ahead of P, and the traveltime of S too, from when they are looked for
_HARMLESS_LEVEL_SHARE = 0.05  # of the waves' level. A weaker transient does less harm than a gap in its place would.


def is_near_threshold(site: Site, size: Size) -> bool:
    """Whether an event is large enough for a transient to have turned the light."""
    rules = site.settings.traffic_light
    is_near_pgv = any(size.pgv_m_s > _HARMLESS_PGV_SHARE * limit_m_s for limit_m_s in rules.pgv_limits_m_s)
    return is_near_pgv or size.mw > must_detect_mw(rules) - _HARMLESS_MW


def without_transients(site: Site, traces: Traces, event: Located) -> Traces:
    """The traces with a gap for each transient among an event's waves, and with the level at rest for any ahead of P.

    They are the same object if there is none that matters.

    Args:
        site: gives the receivers and the rock.
        traces: hold the event.
        event: its arrivals.
    """
    table = traces.sensors.table
    p_sample = max(int(traces.on_grid(event.arrival_samples).min()), 1)
    lead = (_LEAD_S + median(event.travel_s[S])) * traces.grid_hz
    first = max(p_sample - int(lead), 0)
    counts = table.by_row(traces.raw)
    plane_wave = PlaneWaveTest(site, table, traces.grid_hz, traces.axes, traces.oriented)
    transients = ElectricalTransients(table, traces.grid_hz)
    transients.examine(counts[:, first:], table.by_row(traces.clipped)[:, first:], first, traces.grid_hz, plane_wave)
    is_electrical = transients.mask(0, counts.shape[-1])
    if not is_electrical.any():
        return traces

    ground = np.where(is_electrical, np.nan, counts)
    electrical_level = level(across_gaps(np.where(is_electrical, counts, np.nan)))
    if electrical_level < _HARMLESS_LEVEL_SHARE * level(across_gaps(ground[:, first:])):
        return traces
    at_rest = [medians(row[np.isfinite(row)]) if np.isfinite(row).any() else np.nan for row in ground[:, :p_sample]]
    ground[:, :p_sample] = np.where(is_electrical[:, :p_sample], np.c_[at_rest], ground[:, :p_sample])
    is_clipped = traces.clipped & ~table.to_three_components(is_electrical)
    return replace(traces, raw=table.to_three_components(ground, absent=np.nan), clipped=is_clipped)
