"""Summing each patch of an array along moveouts."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edge.processing.detection.neural.view import ArrayView, moveouts
from edge.processing.detection.stack.traces import MatchedTraces
from edge.site.tables import Tables

_FILLING = np.random.default_rng(0).standard_normal(1 << 16, np.float32)  # white noise, the same in every run
_FILLING_OFFSET = 1021  # samples of it, from one receiver to the next


def _filled(traces: MatchedTraces, start: int, end: int) -> np.ndarray:
    """As `MatchedTraces.levelled`, with noise where they are muted. A network would take a mute's edge for a wave."""
    levelled = traces.levelled(start, end)
    receivers, columns = np.nonzero(levelled == 0)
    positions = start + columns
    noise = _FILLING[(traces.first + positions + _FILLING_OFFSET * receivers) % len(_FILLING)]
    levelled[receivers, columns] = noise / np.sqrt(traces.loudness_at(traces.rows[receivers], positions))
    return levelled


class Beamformer:
    """It has no memory. The moveouts are those of the site's present tables and statics.

    Args:
        view: gives the patches and the foci.
        tables: the traveltimes to the stacked receivers, which must all be in the view.
        grid_hz: the traces' sampling rate.
    """

    def __init__(self, view: ArrayView, tables: Tables, grid_hz: int) -> None:
        patch_by_name = dict(zip(view.names.tolist(), view.patch_of.tolist(), strict=True))
        patch_of = np.array([patch_by_name[name] for name in tables.receivers.names])
        self._view = view
        self._tables = tables
        self._grid_hz = grid_hz
        self._is_member = patch_of == np.arange(view.patches)[:, None]
        self._delays = self._delays_from(view.foci_m)

    def middles(self, traces: MatchedTraces, spare: int = 0) -> range:
        """The positions of the middles of all windows that the traces hold, with so many grid samples at either end."""
        half = self._view.half_window + spare
        return range(half - int(self._delays.min()), traces.length - half - int(self._delays.max()))

    def windows(self, traces: MatchedTraces, first: int, count: int) -> np.ndarray:
        """The beams (count, patches, foci, samples) of consecutive windows, from the position of the first's middle."""
        view = self._view
        hop = view.hop // int(view.step)
        beams = self.beams(traces, first - view.half_window, view.samples + (count - 1) * hop)
        return np.moveaxis(sliding_window_view(beams, view.samples, axis=-1)[:, :, ::hop], 2, 0)

    def beams(self, traces: MatchedTraces, start: int, samples: int) -> np.ndarray:
        """So many samples (patches, foci, samples) from a position. In noise each has a variance of one."""
        return self._sums(traces, self._delays, start, samples, int(self._view.step))

    def strongest_arrival(self, traces: MatchedTraces, position_m: np.ndarray, first: int, last: int) -> int:
        """The position, from `first` to `last`, at which the patches hold the most power along a point's moveout."""
        sums = self._sums(traces, self._delays_from(position_m[None]), first, last - first + 1, 1)
        return first + int(np.square(sums).sum(axis=(0, 1)).argmax())

    def _delays_from(self, points_m: np.ndarray) -> np.ndarray:
        return np.rint(moveouts(self._tables, points_m, self._grid_hz)).astype(int)

    def _sums(self, traces: MatchedTraces, delays: np.ndarray, start: int, samples: int, step: int) -> np.ndarray:
        """(patches, points, samples), for the delays (points, receivers). Beyond the traces there are zeros."""
        weights = self._is_member * traces.amplitude_weight
        norms = np.linalg.norm(weights, axis=1, keepdims=True)
        weights = (weights / np.where(norms > 0, norms, 1)).astype(np.float32)

        span = (samples - 1) * step + 1
        first = start + int(delays.min())
        end = start + int(delays.max()) + span
        levelled = _filled(traces, max(first, 0), min(end, traces.length))
        padded = np.pad(levelled, [(0, 0), (max(-first, 0), max(end - traces.length, 0))])
        windows = sliding_window_view(padded, span, axis=1)[..., ::step]
        receivers = np.arange(len(padded))
        return np.stack([weights @ windows[receivers, starts] for starts in delays - delays.min()], axis=1)
