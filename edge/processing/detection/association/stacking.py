"""Association at a site: evidence stacked along the traveltime tables, coarse to fine.

A cell of the grid stands for many sources, whose moveouts differ from that of its centre by the cell's *blur*. So the
evidence is first spread by that much. As the best cells are split, the blur halves, until the stack is sharp.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edge.kernels import calls
from edge.numerics import padded
from edge.processing.detection.association.candidates import Associator, Candidate, max_pooled
from edge.processing.location.tolerance import sample_points
from edge.site.tables import OCTANTS, Tables, lattice
from edge.site.velocity import P, S

_BUDGET = 300.0  # coarse nodes stacked per network sample
_MOST_LOOKUPS = 1.5e6  # nodes times receivers, when the coarse grid is chosen
_CACHED_LOOKUPS = 60_000  # that are made at once, so that they stay in the processor's cache
_BEAM = 24  # cells that are followed down to the finest level
_SHORTEST_LAG = 14  # an S this soon after its P is the same peak, so that P is left out of the sum
_LEVELS = 48  # whole numbers for one unit of evidence, in the coarse stack
_SHIFTS = np.linspace(-1, 1, 7).tolist()  # of the origin time that are tried in a cell, over how far it may be off
_SHARP_SHARE = 0.15  # of the evidence as it is, beside the spread, so that the middle of a peak wins
_FINEST = 1.5  # network samples of moveout within a cell
_BLUR_QUANTILE = 0.9
_FIRST_CELLS, _REFINEMENT = 6, 0.8  # along the longest side; and the spacing of each further try, over the last
_COARSE_BLUR = 3 * _FINEST  # network samples, at which the coarse grid is fine enough
_LEAST_STEP, _LEAST_REACH = 2, 2.0  # network samples between the origin times that are tried
_SAME_MOVEOUT = 0.6  # of the blur: nodes whose moveouts differ by less are one
_PEAK_WIDTH = 4  # network samples
_TIMES_TRIED = 2000  # distinct origin times in a minute or so
_NO_BLUR = 1e-6


class _Nodes(NamedTuple):
    """A coarse grid."""

    points_m: np.ndarray  # (nodes, 3)
    size_m: np.ndarray  # (3,), of a cell
    moveout: np.ndarray  # (nodes, 2, receivers), in network samples


class GridAssociator(Associator):
    """Finds the source and the time whose predicted arrivals gather most evidence.

    Times are taken from an event's mean arrival, which changes least from node to node.

    Args:
        tables: the traveltimes.
        reach_m: the box (2, 3) in which sources are looked for.
        rate_hz: the networks' rate.
        slack: from `traveltime_tolerance`.
    """

    def __init__(self, tables: Tables, reach_m: np.ndarray, rate_hz: float, tolerance: np.ndarray) -> None:
        self._tables, self._reach, self._rate_hz = tables, reach_m, rate_hz
        self._probes = sample_points(reach_m)
        self.tolerance = tolerance
        self._nodes, self._size, moveout = self._finest_affordable()
        self._step = self._time_step(self._size)
        self._lags = np.rint(moveout / self._step).astype(np.int32).transpose(2, 1, 0).copy()  # receivers, 2, nodes
        self._apart = (moveout[:, S] - moveout[:, P] > _SHORTEST_LAG).T
        self._blurs = [self._blur(self._size)]  # at each level
        while self._blurs[-1].max() > _FINEST:
            self._blurs.append(self._blurs[-1] / 2)

        coarse_blur = self._blurs[0]
        # Refining tells (blur / slack) cubed sources apart in each cell, with a peak's width added to both.
        sharpening = np.sqrt((coarse_blur.mean() + _PEAK_WIDTH) / (tolerance.mean() + _PEAK_WIDTH))
        distinct_sources = len(self._nodes) * max(sharpening, 1) ** 6
        self.log_trials = float(np.log(distinct_sources * _TIMES_TRIED))
        self._after = int(moveout.max() + coarse_blur.max())  # from the mean arrival to the last
        self.span = self._after - int(moveout.min() - coarse_blur.max())

    def _moveout(self, points_m: np.ndarray) -> np.ndarray:
        """Network samples (points, 2, receivers) from each point's mean arrival."""
        times = self._tables.times(points_m) * np.float32(self._rate_hz)
        return times - times.mean(axis=(1, 2), keepdims=True)

    def _blur(self, size_m: np.ndarray) -> np.ndarray:
        """Network samples (2,) by which P and S from within a cell miss those from its centre."""
        moved = self._probes + size_m * np.random.default_rng(1).uniform(-0.5, 0.5, self._probes.shape)
        miss = np.abs(self._moveout(moved) - self._moveout(self._probes))
        return np.quantile(miss, _BLUR_QUANTILE, axis=(0, 2))

    def _time_step(self, size_m: np.ndarray) -> int:
        return max(_LEAST_STEP, round(self._blur(size_m).mean()))

    def _finest_affordable(self) -> _Nodes:
        """The coarse grid, refined until its blur is small enough or a finer one would cost too much."""
        sides_m = np.ptp(self._reach, axis=0)
        spacing_m = float(sides_m.max()) / _FIRST_CELLS
        nodes = self._distinct_nodes(spacing_m)
        while self._blur(nodes.size_m).max() > _COARSE_BLUR:
            spacing_m *= _REFINEMENT
            if np.prod(np.ceil(sides_m / spacing_m)) * nodes.moveout.shape[2] > _MOST_LOOKUPS:
                break
            finer = self._distinct_nodes(spacing_m)
            if len(finer.points_m) / self._time_step(finer.size_m) > _BUDGET:
                break
            nodes = finer
        return nodes

    def _distinct_nodes(self, spacing_m: float) -> _Nodes:
        """Of nodes with one moveout, as all around a well, one is kept.

        Moveouts are compared by their three principal components, rounded to a part of the blur.
        """
        points_m, size_m = lattice(self._reach, spacing_m)
        sample = self._moveout(self._probes).reshape(len(self._probes), -1)
        principal = np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)[2][:3]
        quantum = _SAME_MOVEOUT * self._blur(size_m).mean() * np.sqrt(sample.shape[1]) + _NO_BLUR
        parts_m = np.array_split(points_m, len(points_m) * sample.shape[1] // _CACHED_LOOKUPS + 1)
        components = [self._moveout(part_m).reshape(len(part_m), -1) @ principal.T for part_m in parts_m]
        rounded = np.floor(np.concatenate(components) / quantum).astype(np.int64)
        _, kept = np.unique(rounded @ [1, 1 << 20, 1 << 40], return_index=True)
        return _Nodes(points_m[kept], size_m, self._moveout(points_m[kept]))

    def _spread(self, evidence: np.ndarray, blur: np.ndarray, first: int = 0, step: int = 1) -> np.ndarray:
        """The evidence (receivers, 2, samples) at every `step`, each peak spread by its phase's blur and slack."""
        return max_pooled(evidence, blur + self.tolerance - 1, first, step)

    def _coarse(self, evidence: np.ndarray, first: int) -> np.ndarray:
        """The stack (nodes, times) in `_LEVELS`, for mean arrivals every `_step` from `first`."""
        spread = self._spread(evidence, self._blurs[0] + self._step / 2, first % self._step, self._step)
        pad = self.span // self._step + 2
        count = spread.shape[-1] - first // self._step + pad // 2
        levels = padded((spread * _LEVELS).astype(np.uint16), pad, 2 * pad + count)
        starts = self._lags + (pad + first // self._step)
        starts[:, P][~self._apart] = -1  # the last window is empty
        if kernels := calls.compiled():
            return kernels.stack_runs(levels, starts, count)
        lagged = sliding_window_view(levels, count, axis=-1)  # receivers, 2, lags, times
        stack = np.zeros((len(self._nodes), count), np.uint16)
        for receiver, phase in np.argwhere(spread.any(axis=-1)).tolist():
            stack += lagged[receiver, phase][starts[receiver, phase]]
        return stack

    def _scores(self, evidence: np.ndarray, arrivals: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """The summed evidence (shifts, points) on arrivals (2, receivers, points), each moved by whole samples.

        All traces lie end to end in one array, with zeros between them, so that one look-up serves a shift.
        """
        if kernels := calls.compiled():
            return kernels.stack_arrivals(evidence, arrivals, shifts, _SHORTEST_LAG)
        receivers, _, length = evidence.shape
        outside = int(shifts.max()) + 1
        flat = padded(evidence, 2 * outside, 2 * outside).reshape(-1)
        in_trace = arrivals + np.float32(2 * outside + 0.5)
        at = np.clip(in_trace, outside, length + 3 * outside - 1).astype(np.intp)
        at[P][arrivals[S] - arrivals[P] <= _SHORTEST_LAG] = outside  # among the zeros
        trace_number = np.arange(2 * receivers).reshape(-1, 2).T[..., None]
        at += trace_number * (length + 4 * outside) - outside
        at = at.reshape(2 * receivers, -1)
        return np.array([flat[outside + shift :].take(at).sum(axis=0) for shift in shifts.tolist()])

    def _refined(self, evidence: np.ndarray, points_m: np.ndarray, times: np.ndarray) -> Candidate:
        """Split some coarse cells, each with its mean arrival, and follow the best children down to the finest."""
        size_m = self._size
        reach = float(self._step + self._blurs[0].mean())  # by which a cell's mean arrival may be off
        for blur in [*self._blurs[1:], np.zeros(2)]:
            spread = (1 - _SHARP_SHARE) * self._spread(evidence, blur) + _SHARP_SHARE * evidence
            points_m = (points_m[:, None] + OCTANTS * size_m).reshape(-1, 3)
            times = np.repeat(times, len(OCTANTS))
            arrivals = self._moveout(points_m).transpose(1, 2, 0) + times.astype(np.float32)
            shifts = np.array(sorted({round(reach * share) for share in _SHIFTS}))
            scores = self._scores(spread, arrivals, shifts)

            leaders = np.argsort(-scores.max(axis=0), kind="stable")[:_BEAM]
            best_shifts = shifts[scores[:, leaders].argmax(axis=0)]
            points_m = points_m[leaders]
            times = times[leaders] + best_shifts
            size_m = size_m / 2
            reach = max(reach / 2, _LEAST_REACH)
        return Candidate(arrivals[..., leaders[0]].astype(float) + best_shifts[0], float(scores.max()))

    def best_candidate(self, evidence: np.ndarray, since: int, least: float) -> Candidate | None:
        skipped = max(0, since - self.span - self._step)  # no event that ends after `since` reaches further back
        evidence = evidence[..., skipped:]
        if evidence.max(axis=-1).sum() < least:
            return None
        first = max(0, since - self._after - skipped)
        stack = self._coarse(evidence, first)
        peaks = stack.max(axis=1)
        if peaks.max() < _LEVELS * least:
            return None
        leaders = np.argsort(-peaks.astype(int), kind="stable")[: 2 * _BEAM]
        times = first + self._step * stack[leaders].argmax(axis=1)
        found = self._refined(evidence, self._nodes[leaders], times)
        return Candidate(found.arrivals + skipped, found.score) if found.score >= least else None
