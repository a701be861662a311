"""The time scales of a regional search.

Dividing the band by four slows everything that the networks see by four. A pulse or an S-P time that outlasts their
windows at the site's own band then fits, and the same bundle picks it.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from edge.inference.pickers import SCAN_LENGTH, Pickers
from edge.processing.detection.association.stacking import GridAssociator
from edge.processing.detection.scanning import STRIDE, Scan, Scanner
from edge.processing.location.tolerance import longest_s_minus_p_s
from edge.processing.waveforms.conditioner import Conditioner
from edge.processing.waveforms.excerpt import recalled_block
from edge.processing.waveforms.samples import Recall
from edge.processing.waveforms.traces import Traces
from edge.site import band
from edge.site.array import Array
from edge.site.channel_map import ChannelMap
from edge.site.site import Site
from edge.site.tables import Tables
from firmware_bridge.alignment.aligner import Block
from firmware_bridge.frames import NS

_SLOWING = 4  # from one scale to the next
_SLOWEST_TOP_HZ = 25.0  # a scale whose band ends below this is the last
_BEST_PERIOD = 14  # network samples, in the middle of what the networks were trained on
_MOST_SCALES = 3  # that are tried on one motion
_LONGEST_S_MINUS_P = 4000  # network samples that are searched at one scale
_LEAD = 384  # network samples ahead of the earliest P, for the noise
_BLOCK = STRIDE * band.DECIMATION  # grid samples from one scan to the next


@dataclass(frozen=True)
class ScannedWindow:
    """A few seconds at one time scale."""

    traces: Traces
    probability: np.ndarray  # (receivers, 2, samples), of P and S

    def positions(self, times_ns: np.ndarray) -> np.ndarray:
        """Where times from 1970 lie in its history."""
        return (times_ns - self.traces.time_ns(0)) / NS * self.traces.rate_hz

    def times_ns(self, positions: np.ndarray) -> np.ndarray:
        """The inverse of `positions`."""
        return self.traces.time_ns(0) + positions / self.traces.rate_hz * NS


class TimeScales:
    """The array at its own band, which is scale 0, and at each slower one.

    Args:
        array: at its own band.
        site: gives the region.
        tables: the traveltimes.
        tolerance: network samples (2,) by which a true P or S may miss its prediction, at any scale.
    """

    def __init__(self, array: Array, site: Site, tables: Tables, tolerance: np.ndarray) -> None:
        self._site = site
        self._tables = tables
        self.tolerance = tolerance
        self.longest_s_minus_p_s = longest_s_minus_p_s(tables, site.region_m)
        self._arrays = [array]
        while self._arrays[-1].band_hz[1] >= _SLOWEST_TOP_HZ:
            low_hz, high_hz = self._arrays[-1].band_hz
            self._arrays.append(replace(array, band_hz=(low_hz / _SLOWING, high_hz / _SLOWING)))
        self.lead_s = _LEAD / self._arrays[-1].rate_hz  # the most that is read ahead of the earliest P
        self._associators: dict[tuple[int, bytes], GridAssociator] = {}

    def suited(self, period_s: float) -> list[int]:
        """The scales for a motion of some period, finest first."""
        rates_hz = np.array([array.rate_hz for array in self._arrays])
        mismatch = np.abs(np.log(period_s * rates_hz / _BEST_PERIOD))
        misses_far_events = self.longest_s_minus_p_s * rates_hz > _LONGEST_S_MINUS_P
        mismatch[:-1] += misses_far_events[:-1]
        best = np.argsort(mismatch, kind="stable")[:_MOST_SCALES]
        return sorted(best.tolist())

    def boxes_m(self) -> list[np.ndarray]:
        """The boxes (2, 3) to search: the array's surroundings, where moveouts vary fast, and then the whole region."""
        region_m = self._site.region_m
        points_m = np.vstack([self._site.receivers.position_m, self._site.reach_m])
        margin_m = np.ptp(points_m, axis=0).max() / 2
        near_m = np.clip([points_m.min(axis=0) - margin_m, points_m.max(axis=0) + margin_m], *region_m)
        is_much_smaller = np.ptp(near_m, axis=0).max() < np.ptp(region_m, axis=0).max() / 2
        return [near_m, region_m] if is_much_smaller else [region_m]

    def associator(self, scale: int, box_m: np.ndarray) -> GridAssociator:
        """For one of `boxes_m`. It is made when it is first wanted."""
        key = scale, box_m.tobytes()
        if key not in self._associators:
            rate_hz = self._arrays[scale].rate_hz
            self._associators[key] = GridAssociator(self._tables, box_m, rate_hz, self.tolerance)
        return self._associators[key]

    def prepare(self) -> None:
        """Make all associators now, so that no large event waits for one."""
        for scale, box_m in product(range(len(self._arrays)), self.boxes_m()):
            self.associator(scale, box_m)

    def read(
        self, scale: int, recall: Recall, channels: ChannelMap, span_ns: tuple[float, int], pickers: Pickers | None
    ) -> ScannedWindow:
        """The traces from well ahead of a span to its end.

        Args:
            scale: the time scale.
            recall: gives the recorded samples.
            channels: says which channel is which.
            span_ns: from a wave's first onset to the last sample that may be read.
            pickers: scan the traces, in which clipped peaks are then interpolated. With None, the traces are as they
                were recorded, and the probability is zero.
        """
        array = self._arrays[scale]
        grid_hz = band.grid_rate_hz(array.band_hz)
        start_ns, end_ns = span_ns
        longest_s_minus_p = min(self.longest_s_minus_p_s * array.rate_hz, _LONGEST_S_MINUS_P)
        wanted = (end_ns - start_ns) / NS * array.rate_hz + longest_s_minus_p + _LEAD
        blocks = int(np.ceil(wanted / STRIDE))
        end = end_ns * grid_hz // NS // band.DECIMATION * band.DECIMATION
        first = end - blocks * _BLOCK
        rows = channels.table.motion_count
        whole = recalled_block(recall, rows, first, blocks * _BLOCK, grid_hz, pickers is not None)

        length = max(blocks * STRIDE, SCAN_LENGTH)
        conditioner = Conditioner(array, channels, length)
        scans = []
        for start in range(0, blocks * _BLOCK, _BLOCK):
            part = slice(start, start + _BLOCK)
            traces = conditioner.add(Block(first + start, whole.samples[:, part], whole.clipped[:, part]))
            if pickers:
                scans.append(Scan.begin(pickers, traces))
        scanner = Scanner(len(channels.names), length)
        for scan in scans:
            scanner.take(scan)
        return ScannedWindow(traces, scanner.probability)
