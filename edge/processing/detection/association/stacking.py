"""Association at a site: the characteristic function (CF) is stacked along the traveltime tables, coarse to fine.

The sources in one cell of the grid differ in moveout, so the CF's peaks are first widened by that moveout error.
As the best cells are split into octants, the error halves, until the stack is sharp. In anisotropic rock SH and SV are
both stacked, so that either may be absent, and the two do not pass for a P and an S.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edge.kernels import calls
from edge.numerics import padded
from edge.processing.detection.association.candidates import Associator, Candidate
from edge.processing.detection.association.characteristic_function import max_pooled
from edge.processing.detection.association.grid import FINEST_ERROR, SECOND_S, Moveouts
from edge.processing.detection.association.settings import ASSOCIATION
from edge.processing.waveforms.traces import values_at
from edge.site.boxes import OCTANTS
from edge.site.tables import Tables
from edge.site.velocity import P, S

_BEAM = 24  # cells that are kept at each level of refinement
_QUANTISATION = 48  # integer steps for one unit of the CF, in the coarse stack
_TIME_SHIFTS = np.linspace(-1, 1, 7).tolist()  # trial shifts of a cell's origin time, over that time's uncertainty
_MIN_TIME_UNCERTAINTY = 2.0  # network samples
_UNPOOLED_WEIGHT = 0.15  # of the CF as it is, beside the widened one, so that the middle of a peak wins
_PEAK_WIDTH = 4  # network samples, of a peak of the CF
_ORIGIN_TIMES = 2000  # distinct ones in about a minute
_LEFT_OUT = -1e6  # a position that lies in no history


def _phases(waves: int) -> list[int]:
    """The phase of each of so many waves."""
    return [P, S, S][:waves]


def _stack_arrivals(cf: np.ndarray, arrivals: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The CF summed over each trial source's arrivals, of shape (shifts, points).

    Args:
        cf: of shape (receivers, 2, samples).
        arrivals: positions (waves, receivers, points) in it.
        shifts: whole samples, by each of which all arrivals are moved.
    """
    min_s_minus_p = ASSOCIATION.min_s_minus_p_on_grid
    if kernels := calls.compiled():
        return kernels.stack_arrivals(cf, arrivals, shifts, min_s_minus_p)

    # All traces are laid end to end, with zeros between them, so that one look-up serves a shift.
    receivers, _, length = cf.shape
    margin = int(shifts.max()) + 1
    flat = padded(cf, 2 * margin, 2 * margin).reshape(-1)
    in_trace = arrivals + np.float32(2 * margin + 0.5)
    index = np.clip(in_trace, margin, length + 3 * margin - 1).astype(np.intp)
    is_one_peak = arrivals[S] - arrivals[P] <= min_s_minus_p
    index[P][is_one_peak] = margin  # among the zeros

    trace_number = np.arange(2 * receivers).reshape(-1, 2).T[_phases(len(arrivals)), :, None]
    index += trace_number * (length + 4 * margin) - margin
    index = index.reshape(-1, index.shape[-1])
    scores = [flat[margin + shift :].take(index).sum(axis=0) for shift in shifts.tolist()]
    return np.array(scores)


class GridAssociator(Associator):
    """Finds the source and the time whose predicted arrivals give the highest stack.

    Args:
        tables: the traveltimes.
        reach_m: the box (2, 3) in which sources are sought.
        rate_hz: the networks' rate.
        tolerance: network samples (2,) by which a true P or S may miss its prediction.
    """

    def __init__(self, tables: Tables, reach_m: np.ndarray, rate_hz: float, tolerance: np.ndarray) -> None:
        self.tolerance = tolerance
        self._moveouts = Moveouts(tables, reach_m, rate_hz)
        self._grid = self._moveouts.coarse_grid()
        self._step = self._moveouts.time_step(self._grid.cell_m)

        moveout = self._grid.moveout
        delays = np.rint(moveout / self._step).astype(np.int32)
        self._delays = delays.transpose(2, 1, 0).copy()  # (receivers, waves, nodes), in time steps
        coarse_error = self._moveouts.error(self._grid.cell_m)
        self._is_left_out = np.zeros(self._delays.shape, bool)  # since it lies on another wave's peak
        self._is_left_out[:, P] = (moveout[:, S] - moveout[:, P] <= ASSOCIATION.min_s_minus_p_on_grid).T
        if tables.has_sv:
            splitting = moveout[:, SECOND_S] - moveout[:, S]
            self._is_left_out[:, SECOND_S] = (splitting <= self._min_splitting(coarse_error)).T

        self._errors = [coarse_error]  # the moveout error (2,) at each level
        while self._errors[-1].max() > FINEST_ERROR:
            self._errors.append(self._errors[-1] / 2)

        # Refining tells (moveout error / tolerance) cubed sources apart in a cell, with a peak's width added to both.
        coarse_width = coarse_error.mean() + _PEAK_WIDTH
        fine_width = tolerance.mean() + _PEAK_WIDTH
        sharpening = np.sqrt(coarse_width / fine_width)
        distinct_sources = len(self._grid.points_m) * max(sharpening, 1) ** 6
        self.log_trials = float(np.log(distinct_sources * _ORIGIN_TIMES))

        earliest = int(moveout.min() - coarse_error.max())  # network samples from the mean arrival
        self._latest = int(moveout.max() + coarse_error.max())
        self.span = self._latest - earliest

    def best_candidate(self, cf: np.ndarray, since: int, min_score: float) -> Candidate | None:
        skipped = max(0, since - self.span - self._step)  # no event that ends after `since` reaches further back
        cf = cf[..., skipped:]
        if cf.max(axis=-1).sum() < min_score:
            return None

        first = max(0, since - self._latest - skipped)
        stack = self._coarse_stack(cf, first)
        node_scores = stack.max(axis=1)
        if node_scores.max() < _QUANTISATION * min_score:
            return None

        ranking = np.argsort(-node_scores.astype(int), kind="stable")
        best_nodes = ranking[: 2 * _BEAM]
        mean_arrivals = first + self._step * stack[best_nodes].argmax(axis=1)
        found = self._refine(cf, self._grid.points_m[best_nodes], mean_arrivals, min_score)
        if found is None:
            return None
        arrivals, score = found
        if len(arrivals) == SECOND_S:
            return Candidate(arrivals + skipped, score)
        arrivals = self._with_clearer_s_first(cf, arrivals) + skipped
        return Candidate(arrivals[:SECOND_S], score, arrivals[SECOND_S])

    def _min_splitting(self, error: np.ndarray) -> float:
        """Network samples between two S waves, within which both could lie on one peak that has been widened."""
        return float(ASSOCIATION.min_splitting_on_grid + error[S] + self.tolerance[S])

    def _with_clearer_s_first(self, cf: np.ndarray, arrivals: np.ndarray) -> np.ndarray:
        """The arrivals (3, receivers), with the S wave that has the higher stack in the place of S."""
        is_apart = arrivals[SECOND_S] - arrivals[S] > self._min_splitting(np.zeros(2))
        first, second = values_at(cf[:, S], np.rint(arrivals[S:])) @ is_apart
        return arrivals[[P, SECOND_S, S]] if second > first else arrivals

    def _widened(self, cf: np.ndarray, error: np.ndarray, first: int = 0, step: int = 1) -> np.ndarray:
        """The CF at every `step`, with each peak widened by its phase's moveout error and traveltime tolerance."""
        return max_pooled(cf, error + self.tolerance - 1, first, step)

    def _coarse_stack(self, cf: np.ndarray, first: int) -> np.ndarray:
        """The quantised stack (nodes, times), for a mean arrival at each time step from the position `first`."""
        first_step, remainder = divmod(first, self._step)
        error = self._errors[0] + self._step / 2
        widened = self._widened(cf, error, remainder, self._step)

        pad = self.span // self._step + 2
        times = widened.shape[-1] - first_step + pad // 2
        quantised = (widened * _QUANTISATION).astype(np.uint16)
        quantised = quantised[:, _phases(self._delays.shape[1])]
        quantised = padded(quantised, pad, 2 * pad + times)
        starts = self._delays + (pad + first_step)
        starts[self._is_left_out] = -1  # the last window holds only zeros
        if kernels := calls.compiled():
            return kernels.stack_runs(quantised, starts, times)

        windows = sliding_window_view(quantised, times, axis=-1)  # (receivers, waves, delays, times)
        stack = np.zeros((len(self._grid.points_m), times), np.uint16)
        has_signal = quantised.any(axis=-1)
        for receiver, wave in np.argwhere(has_signal).tolist():
            stack += windows[receiver, wave][starts[receiver, wave]]
        return stack

    def _refine(
        self, cf: np.ndarray, points_m: np.ndarray, mean_arrivals: np.ndarray, min_score: float
    ) -> tuple[np.ndarray, float] | None:
        """A beam search: split cells into octants, and keep the best, down to the finest level.

        Args:
            cf: of shape (receivers, 2, samples).
            points_m: the centres (cells, 3) of some coarse cells.
            mean_arrivals: the best position (cells,) of each one's mean arrival.
            min_score: the lowest score that is accepted.

        Returns:
            The best source's arrivals (waves, receivers), and its score. None if that is too low.
        """
        cell_m = self._grid.cell_m
        time_uncertainty = float(self._step + self._errors[0].mean())
        for error in [*self._errors[1:], np.zeros(2)]:
            widened = self._widened(cf, error)
            blended = (1 - _UNPOOLED_WEIGHT) * widened + _UNPOOLED_WEIGHT * cf

            points_m = (points_m[:, None] + OCTANTS * cell_m).reshape(-1, 3)
            mean_arrivals = np.repeat(mean_arrivals, len(OCTANTS))
            moveout = self._moveouts.at(points_m).transpose(1, 2, 0)
            arrivals = moveout + mean_arrivals.astype(np.float32)
            distinct_shifts = {round(time_uncertainty * fraction) for fraction in _TIME_SHIFTS}
            shifts = np.array(sorted(distinct_shifts))
            scores = _stack_arrivals(blended, self._separate(arrivals, error), shifts)

            if scores.max() < (1 - _UNPOOLED_WEIGHT) * min_score:  # no finer cell is likely to score more
                return None

            ranking = np.argsort(-scores.max(axis=0), kind="stable")
            best_cells = ranking[:_BEAM]
            best_shifts = shifts[scores[:, best_cells].argmax(axis=0)]
            points_m = points_m[best_cells]
            mean_arrivals = mean_arrivals[best_cells] + best_shifts
            cell_m = cell_m / 2
            time_uncertainty = max(time_uncertainty / 2, _MIN_TIME_UNCERTAINTY)

        best_arrivals = arrivals[..., best_cells[0]].astype(float) + best_shifts[0]
        return (best_arrivals, float(scores.max())) if scores.max() >= min_score else None

    def _separate(self, arrivals: np.ndarray, error: np.ndarray) -> np.ndarray:
        """The arrivals (waves, receivers, points), less any second S wave that lies on the first one's peak."""
        if len(arrivals) == SECOND_S:
            return arrivals
        separate = arrivals.copy()
        separate[SECOND_S][arrivals[SECOND_S] - arrivals[S] <= self._min_splitting(error)] = _LEFT_OUT
        return separate
