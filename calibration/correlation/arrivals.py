"""The arrival times of P and S from sources at roughly known positions and times, on every receiver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from calibration.correlation.delays import Gather, half_window, measure_delays
from calibration.correlation.reading import MatchedRecording
from edge.processing.detection.stack.picking import best_s_pulse, matched_windows
from edge.processing.detection.stack.traces import MatchedTraces
from edge.site.velocity import P, S
from firmware_bridge.frames import NS

_S_DELAY_SHARE = 0.2  # of the S-P time, by which a whole S wave may miss its prediction, for an error in Vp/Vs


@dataclass(frozen=True)
class RoughSource:
    """A source whose arrivals are known to within a few periods."""

    time_ns: int  # from which its times are counted
    arrivals_s: np.ndarray  # (2, receivers)
    terms: np.ndarray  # (2, receivers, terms): the patterns across the array by which each wave's may be off


@dataclass(frozen=True)
class MeasuredArrivals:
    """Arrays have shape (sources, 2, receivers), in seconds from each source's `time_ns`."""

    sources: list[int]  # the indices of those that the recording holds
    fitted_s: np.ndarray  # from all sources together; NaN for a receiver on which the wave never shows
    picked_s: np.ndarray  # from the single trace; NaN where that does not show it
    sigma_s: np.ndarray  # of the picks


def _gather(traces: MatchedTraces, predicted: np.ndarray, terms: np.ndarray, period: float, t_star_s: float) -> Gather:
    centres = np.rint(predicted).astype(int)
    half = half_window(period)
    windows = matched_windows(traces, centres - half, 2 * half + 1, t_star_s)
    return Gather(windows.astype(np.float32), predicted - centres, terms)


def measure_arrivals(
    matched: MatchedRecording, sources: Sequence[RoughSource], report: Callable[[float], None]
) -> MeasuredArrivals:
    """Read each source's waves, and correlate them.

    Args:
        matched: the recording.
        sources: with their predicted arrivals. The first that the recording holds gives the length of the S pulse.
        report: is called with the fraction of the sources that has been read.
    """
    grid_hz = matched.grid_hz
    periods = [matched.period, matched.period]
    s_t_star_s = None
    held = []
    predicted_s = []
    gathers: tuple[list[Gather], list[Gather]] = [], []
    for index, source in enumerate(sources):
        report(index / len(sources))
        s_reach = round(_S_DELAY_SHARE * float(np.median(source.arrivals_s[S] - source.arrivals_s[P])) * grid_hz)
        after_s = (s_reach + 2 * half_window(matched.period)) / grid_hz
        start_ns = source.time_ns + round(source.arrivals_s.min() * NS)
        traces = matched.around(start_ns, source.time_ns + round((source.arrivals_s.max() + after_s) * NS))
        if traces is None:
            continue

        origin = traces.position(source.time_ns)
        predicted = origin + source.arrivals_s * grid_hz
        pulse = best_s_pulse(traces, predicted[S], s_reach, matched.period)
        predicted[S] += pulse.delay
        if s_t_star_s is None:
            s_t_star_s, periods[S] = pulse.t_star_s, pulse.period
        for phase, t_star_s in (P, 0.0), (S, s_t_star_s):
            gathers[phase].append(_gather(traces, predicted[phase], source.terms[phase], periods[phase], t_star_s))
        held.append(index)
        predicted_s.append((predicted - origin) / grid_hz)

    if not held:
        return MeasuredArrivals([], *np.empty((3, 0, 2, 0)))
    delays = [measure_delays(gathers[phase], matched.table, periods[phase]) for phase in (P, S)]
    fitted = np.stack([of_phase.of_sources + of_phase.static for of_phase in delays], axis=1)
    picked = np.stack([of_phase.picked for of_phase in delays], axis=1)
    sigma = np.stack([of_phase.sigma for of_phase in delays], axis=1)
    return MeasuredArrivals(held, predicted_s + fitted / grid_hz, predicted_s + picked / grid_hz, sigma / grid_hz)
