"""The time scales of a second look.

Dividing the band by four slows everything that the networks see by four. A pulse or an S minus P that outlasts
their windows at the site's own band then fits, and the same bundle picks it.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from edge.inference.pickers import SCAN_LENGTH, Pickers
from edge.processing.detection.association.stacking import GridAssociator
from edge.processing.detection.scanning import STRIDE, Scan, Scanner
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

_SLOWER = 4  # from one scale to the next
_SLOWEST_TOP_HZ = 25.0  # a scale whose band ends below this is the last
_BEST_PERIOD = 14  # network samples, in the middle of what the networks were taught
_MOST_SCALES = 3  # that are tried on one motion
_LONGEST_LAG = 4000  # network samples of S minus P that are searched at one scale
_LEAD = 384  # network samples ahead of the earliest P, for the noise
_BLOCK = STRIDE * band.DECIMATION


@dataclass(frozen=True)
class Scanned:
    """A few seconds at one scale."""

    scale: int  # 0 is the site's own
    traces: Traces
    probability: np.ndarray  # (receivers, 2, samples)

    def positions(self, times_ns: np.ndarray) -> np.ndarray:
        """In its history."""
        return (times_ns - self.traces.time_ns(0)) / NS * self.traces.rate_hz

    def times_ns(self, positions: np.ndarray) -> np.ndarray:
        """The inverse of `positions`."""
        return self.traces.time_ns(0) + positions / self.traces.rate_hz * NS


def times_from_afar_s(site: Site, tables: Tables) -> np.ndarray:
    """The traveltimes (8, 2, receivers) from the corners of the region."""
    return tables.times(site.region_m[np.indices((2, 2, 2)).reshape(3, -1).T, np.arange(3)])


def longest_lag_s(site: Site, tables: Tables) -> float:
    """Of S minus P, from the furthest corner of the region."""
    return float(np.diff(times_from_afar_s(site, tables), axis=1).max())


class Scales:
    """The array at its own band, and at each slower one."""

    def __init__(self, array: Array, site: Site, tables: Tables, tolerance: np.ndarray) -> None:
        self._site, self._tables, self.tolerance = site, tables, tolerance
        self.lag_s, self._arrays = longest_lag_s(site, tables), [array]
        while (band_hz := self._arrays[-1].band_hz)[1] >= _SLOWEST_TOP_HZ:
            self._arrays.append(replace(array, band_hz=(band_hz[0] / _SLOWER, band_hz[1] / _SLOWER)))
        self.lead_s = _LEAD / self._arrays[-1].rate_hz  # that is read ahead of the earliest P
        self._associators: dict[tuple[int, bytes], GridAssociator] = {}

    def suited(self, period_s: float) -> list[int]:
        """The scales for a motion of some period, finest first."""
        rates_hz = np.array([array.rate_hz for array in self._arrays])
        unsuited = np.abs(np.log(period_s * rates_hz / _BEST_PERIOD))
        unsuited[:-1] += np.where(self.lag_s * rates_hz[:-1] > _LONGEST_LAG, 1, 0)
        return sorted(np.argsort(unsuited, kind="stable")[:_MOST_SCALES].tolist())

    def boxes_m(self) -> list[np.ndarray]:
        """The array's surroundings, where moveouts change fast from place to place, and then the whole region."""
        corners_m, region_m = np.vstack([self._site.receivers.position_m, self._site.reach_m]), self._site.region_m
        margin_m = np.ptp(corners_m, axis=0).max() / 2
        near_m = np.clip([corners_m.min(axis=0) - margin_m, corners_m.max(axis=0) + margin_m], *region_m)
        return [near_m, region_m] if np.ptp(near_m, axis=0).max() < np.ptp(region_m, axis=0).max() / 2 else [region_m]

    def associator(self, scale: int, box_m: np.ndarray) -> GridAssociator:
        """Made when it is first wanted."""
        if (key := (scale, box_m.tobytes())) not in self._associators:
            self._associators[key] = GridAssociator(self._tables, box_m, self._arrays[scale].rate_hz, self.tolerance)
        return self._associators[key]

    def prepare(self) -> None:
        """Make all associators now, so that no large event waits for one."""
        for scale, box_m in product(range(len(self._arrays)), self.boxes_m()):
            self.associator(scale, box_m)

    def read(
        self, scale: int, recall: Recall, channels: ChannelMap, span_ns: tuple[float, int], pickers: Pickers | None
    ) -> Scanned:
        """From well ahead of a span to its end.

        With `pickers` it is scanned, with arches in place of flat tops. Without, it is as it was recorded.
        """
        array = self._arrays[scale]
        grid_hz = band.grid_rate_hz(array.band_hz)
        wanted = (span_ns[1] - span_ns[0]) / NS * array.rate_hz + min(self.lag_s * array.rate_hz, _LONGEST_LAG) + _LEAD
        blocks = int(np.ceil(wanted / STRIDE))
        first = span_ns[1] * grid_hz // NS // band.DECIMATION * band.DECIMATION - blocks * _BLOCK
        whole = recalled_block(
            recall, channels.table.motion_count, first, blocks * _BLOCK, grid_hz, pickers is not None
        )
        length = max(blocks * STRIDE, SCAN_LENGTH)
        conditioner, scans = Conditioner(array, channels, length), []
        for start in range(0, blocks * _BLOCK, _BLOCK):
            part = slice(start, start + _BLOCK)
            traces = conditioner.add(Block(first + start, whole.samples[:, part], whole.clipped[:, part]))
            if pickers:
                scans.append(Scan.begin(pickers, traces))
        scanner = Scanner(len(channels.names), length)
        for scan in scans:
            scanner.take(scan)
        return Scanned(scale, traces, scanner.probability)
