"""One located event's raw samples on a whole array."""

from dataclasses import replace

import numpy as np

from edge.catalogue.records import Event
from edge.processing.detection.stack.matched_filter import POWER_WINDOW, REACH, Filters, loudness, window_power
from edge.processing.detection.stack.setup import StackSetup
from edge.processing.detection.stack.traces import MatchedTraces
from edge.processing.magnitude.peaks import MOST_NOISE
from edge.processing.waveforms.excerpt import recalled_block
from edge.processing.waveforms.peak_velocity import (
    LEAD_CYCLES,
    RecordedCounts,
    lowest_frequency_hz,
    peak_velocities,
    without_outliers,
)
from edge.processing.waveforms.samples import Recall
from edge.site.sensors import Sensors
from edge.site.velocity import P, S
from firmware_bridge.frames import NS

_SCATTERING = 0.3  # of the S traveltime, for which scattering spreads the direct wave
_LEAD_WINDOWS = 4  # of power ahead of the first P, after the filter has settled


class EventWindow:
    """The raw samples of every channel around one located event.

    Args:
        event: gives the origin.
        setup: gives the site and its tables.
        recall: gives the raw frames.
        sensors: the channels.
        end_ns: of the samples that may be read.
    """

    def __init__(self, event: Event, setup: StackSetup, recall: Recall, sensors: Sensors, end_ns: int) -> None:
        grid_hz = setup.geometry.grid_hz
        self._site = setup.site
        self._sensors = sensors
        self._grid_hz = grid_hz
        self._lowest_hz = lowest_frequency_hz(setup.site.settings.signal.band_hz)
        travel = setup.tables.times(np.array([event.position_m]))[0].astype(float) * grid_hz

        origin = event.time_ns * grid_hz // NS
        lead = max(REACH + _LEAD_WINDOWS * POWER_WINDOW, round(LEAD_CYCLES / self._lowest_hz * grid_hz))
        first = origin + int(travel[P].min()) - lead
        wanted_end = origin + int((1 + _SCATTERING) * travel[S].max()) + REACH
        length = max(min(wanted_end, end_ns * grid_hz // NS) - first, lead) // POWER_WINDOW * POWER_WINDOW
        self._block = recalled_block(recall, sensors.table.motion_count, first, length, grid_hz, False)
        self._starts = origin - first + travel[P] - setup.geometry.period
        self._ends = origin - first + (1 + _SCATTERING) * travel[S]

    def matched(self, filters: Filters, rows: np.ndarray) -> MatchedTraces:
        """The window after the stream's present filters, with the verticals that are stacked in some `rows`."""
        counts = self._block.samples
        samples = filters.apply(counts).astype(np.float32)
        has_gap = np.isnan(counts).reshape(len(counts), -1, POWER_WINDOW).any(axis=-1)
        running = np.where(has_gap, np.inf, loudness(window_power(samples)))
        return MatchedTraces(self._grid_hz, self._block.first, samples, running, filters, self._sensors.table, rows)

    def with_peak_velocity(self, event: Event, noise: np.ndarray) -> Event:
        """The event with the peak ground velocity of any receiver, given each row's RMS counts in the band."""
        assert event.size
        block = self._block
        recorded = RecordedCounts(block.samples, block.clipped, self._grid_hz, self._sensors, MOST_NOISE * noise)
        samples = np.arange(block.samples.shape[1])
        is_read = (samples >= self._starts[:, None]) & (samples < self._ends[:, None])
        peaks_m_s = peak_velocities(recorded, is_read, self._site.settings.signal.band_hz, self._lowest_hz)
        pgv_m_s = float(without_outliers(peaks_m_s, self._site.receivers.position_m).max())
        return replace(event, size=replace(event.size, pgv_m_s=max(pgv_m_s, event.size.pgv_m_s)))
