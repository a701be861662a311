"""Association at a site: evidence stacked along the traveltime tables, coarse to fine."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edge.numerics import padded, running_max
from edge.site.tables import OCTANTS, Tables, lattice
from edge.site.velocity import P, S
from edge.stages.association.candidates import Associator, Candidate

_BUDGET = 300.0  # coarse nodes stacked per network sample
_MOST_LOOKUPS = 1.5e6  # nodes times receivers, when the coarse grid is chosen
_BEAM = 24  # cells that are followed down to the finest level
_SHORTEST_LAG = 14  # an S this soon after its P is the same peak, and does not count twice
_LEVELS = 48  # whole numbers for one unit of evidence, in the coarse stack
_SHIFTS = np.linspace(-1, 1, 7)  # of the origin time that are tried in a cell, over how far it may be off
_SHARP_SHARE = 0.15  # of the evidence as it is, beside the pooled, so that the middle of a peak wins
_FINEST = 1.5  # network samples of moveout within a cell


def _probes(box_m: np.ndarray) -> np.ndarray:
    return np.random.default_rng(0).uniform(box_m[0], box_m[1], (128, 3))


def slack_of(tables: Tables, reach_m: np.ndarray, rate_hz: float, model_error: float) -> np.ndarray:
    """Network samples (2,) by which a true P or S may miss the tables' time."""
    typical = np.median(tables.times(_probes(reach_m)), axis=(0, 2)) * rate_hz
    return 1 + max(2 * model_error, 0.006) * typical


class GridAssociator(Associator):
    """Times are taken from an event's mean arrival, which changes least from node to node."""

    def __init__(self, tables: Tables, reach_m: np.ndarray, rate_hz: float, slack: np.ndarray) -> None:
        self._tables, self._reach, self._rate_hz = tables, reach_m, rate_hz
        self._probes = _probes(reach_m)
        self.slack = slack
        spacing = float(np.ptp(reach_m, axis=0).max()) / 6
        self._nodes, self._size, moveout = self._coarse_grid(spacing)
        while self._blur(self._size).max() > 3 * _FINEST:
            spacing *= 0.8
            if np.prod(np.ceil(np.ptp(reach_m, axis=0) / spacing)) * moveout.shape[2] > _MOST_LOOKUPS:
                break
            finer = self._coarse_grid(spacing)
            if len(finer[0]) / self._bin(finer[1]) > _BUDGET:
                break
            self._nodes, self._size, moveout = finer
        self._step = self._bin(self._size)
        self._lags = np.rint(moveout / self._step).astype(np.int32).transpose(2, 1, 0).copy()
        self._apart = (moveout[:, 1] - moveout[:, 0] > _SHORTEST_LAG).T
        self._blurs = [self._blur(self._size)]
        while self._blurs[-1].max() > _FINEST:
            self._blurs.append(self._blurs[-1] / 2)
        resolution = np.sqrt((self._blurs[0].mean() + 4) / (self.slack.mean() + 4))
        self.log_trials = float(np.log(len(self._nodes) * max(resolution, 1) ** 6 * 2000))
        self._after = int(moveout.max() + self._blurs[0].max())
        self.span = self._after - int(moveout.min() - self._blurs[0].max())

    def _moveout(self, points_m: np.ndarray) -> np.ndarray:
        times = self._tables.times(points_m) * np.float32(self._rate_hz)
        return times - times.mean(axis=(1, 2), keepdims=True)

    def _blur(self, size_m: np.ndarray) -> np.ndarray:
        """Network samples by which P and S from within a cell miss those from its centre."""
        moved = self._probes + size_m * np.random.default_rng(1).uniform(-0.5, 0.5, self._probes.shape)
        return np.quantile(np.abs(self._moveout(moved) - self._moveout(self._probes)), 0.9, axis=(0, 2))

    def _bin(self, size_m: np.ndarray) -> int:
        return max(2, round(self._blur(size_m).mean()))

    def _coarse_grid(self, spacing_m: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Nodes, cell size and moveouts. Of nodes with one moveout, as all around a well, one is kept."""
        nodes, size = lattice(self._reach, spacing_m)
        moveout = self._moveout(nodes)
        rows = moveout.reshape(len(nodes), -1)
        sample = self._moveout(self._probes).reshape(len(self._probes), -1)
        axes = np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)[2][:3]
        quantum = 0.6 * self._blur(size).mean() * np.sqrt(rows.shape[1]) + 1e-6
        cells = np.floor(rows @ axes.T / quantum).astype(np.int64)
        kept = np.unique(cells @ [1, 1 << 20, 1 << 40], return_index=True)[1]
        return nodes[kept], size, moveout[kept]

    def _pooled(self, evidence: np.ndarray, blur: np.ndarray) -> np.ndarray:
        reach = np.rint(blur + self.slack - 1).astype(int).tolist()
        return np.stack([running_max(evidence[:, phase], reach[phase]) for phase in (P, S)], axis=1)

    def _coarse(self, evidence: np.ndarray, first: int) -> np.ndarray:
        """The stack (nodes, times) for mean arrivals every `_step` from `first`."""
        pooled = self._pooled(evidence, self._blurs[0] + self._step / 2)[..., first % self._step :: self._step]
        pad = self.span // self._step + 2
        count = pooled.shape[-1] - first // self._step + pad // 2
        levels = padded((pooled * _LEVELS).astype(np.uint16), pad, 2 * pad + count)
        windows = sliding_window_view(levels, count, axis=-1)
        starts = self._lags + (pad + first // self._step)
        starts[:, P][~self._apart] = -1  # the last window is empty
        stack = np.zeros((len(self._nodes), count), np.uint16)
        for receiver, phase in np.argwhere(pooled.any(axis=-1)).tolist():
            stack += windows[receiver, phase][starts[receiver, phase]]
        return stack

    def _scores(self, evidence: np.ndarray, arrivals: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """The evidence (shifts, points) on arrivals (2, receivers, points), each moved by whole samples."""
        receivers, _, length = evidence.shape
        outside = int(shifts.max()) + 1
        flat = padded(evidence, 2 * outside, 2 * outside).reshape(-1)
        at = np.clip(arrivals + np.float32(2 * outside + 0.5), outside, length + 3 * outside - 1).astype(np.intp)
        at[P][arrivals[S] - arrivals[P] <= _SHORTEST_LAG] = outside
        at += np.arange(2 * receivers).reshape(-1, 2).T[..., None] * (length + 4 * outside) - outside
        at = at.reshape(2 * receivers, -1)
        return np.array([flat[outside + shift :].take(at).sum(axis=0) for shift in shifts.tolist()])

    def best(self, evidence: np.ndarray, since: int, least: float) -> Candidate | None:
        skip = max(0, since - self.span - self._step)
        evidence = evidence[..., skip:]
        if evidence.max(axis=-1).sum() < least:
            return None
        first = max(0, since - self._after - skip)
        stack = self._coarse(evidence, first)
        peaks = stack.max(axis=1)
        if peaks.max() < _LEVELS * least:
            return None
        leaders = np.argsort(-peaks.astype(int), kind="stable")[: 2 * _BEAM]
        points, times = self._nodes[leaders], first + self._step * stack[leaders].argmax(axis=1)
        size, reach = self._size, float(self._step + self._blurs[0].mean())
        for blur in [*self._blurs[1:], np.zeros(2)]:
            pooled = (1 - _SHARP_SHARE) * self._pooled(evidence, blur) + _SHARP_SHARE * evidence
            points, times = (points[:, None] + OCTANTS * size).reshape(-1, 3), np.repeat(times, len(OCTANTS))
            arrivals = self._moveout(points).transpose(1, 2, 0) + times.astype(np.float32)
            shifts = np.unique(np.rint(reach * _SHIFTS).astype(int))
            scores = self._scores(pooled, arrivals, shifts)
            leaders = np.argsort(-scores.max(axis=0), kind="stable")[:_BEAM]
            best_shifts = shifts[scores[:, leaders].argmax(axis=0)]
            points, times = points[leaders], times[leaders] + best_shifts
            size, reach = size / 2, max(reach / 2, 2.0)
        score, best_arrivals = float(scores.max()), arrivals[..., leaders[0]].astype(float) + best_shifts[0]
        return Candidate(best_arrivals + skip, score) if score >= least else None
