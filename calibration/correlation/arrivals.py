"""The arrival times of P and S from sources at roughly known positions and times, on every receiver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from calibration.correlation.delays import REACH_PERIODS, Gather, half_window, measure_delays
from calibration.correlation.reading import MatchedRecording
from edge.processing.detection.stack.picking import best_s_pulse, coda_lead, coda_power, matched_windows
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
    fitted_s: np.ndarray  # from all sources together; NaN for a receiver or a source that never shows the wave
    picked_s: np.ndarray  # from the single trace; NaN where that does not show it
    sigma_s: np.ndarray  # of the picks


def _gather(traces: MatchedTraces, predicted: np.ndarray, terms: np.ndarray, period: float, t_star_s: float) -> Gather:
    """In units of the noise, or of the coda ahead of it."""
    centres = np.rint(predicted).astype(int)
    half = half_window(period)
    lead = coda_lead(period)
    first = half - round(REACH_PERIODS * period)  # at which an arrival may lie
    windows = matched_windows(traces, centres - half - lead, lead + 2 * half + 1, t_star_s)
    coda = coda_power(np.square(windows[:, first : first + lead + 1]), period)
    return Gather((windows[:, lead:] / np.sqrt(coda)).astype(np.float32), predicted - centres, terms)


def measure_arrivals(
    matched: MatchedRecording, sources: Sequence[RoughSource], report: Callable[[float], None]
) -> MeasuredArrivals:
    """Read each source's waves, and correlate them.

    Args:
        matched: the recording.
        sources: with their predicted arrivals. The first that shows an S wave gives the length of the S pulse.
        report: is called with the fraction of the sources that has been read.
    """
    grid_hz = matched.grid_hz
    s_pulse = None
    held: list[int] = []
    predicted_s = []
    gathers: tuple[dict[int, Gather], dict[int, Gather]] = {}, {}  # by the source's place among those held
    for index, source in enumerate(sources):
        report(index / len(sources))
        s_reach = round(_S_DELAY_SHARE * float(np.median(source.arrivals_s[S] - source.arrivals_s[P])) * grid_hz)
        after_s = (s_reach + 2 * half_window(matched.period)) / grid_hz
        traces = matched.around(
            source.time_ns + round(source.arrivals_s.min() * NS),
            source.time_ns + round((source.arrivals_s.max() + after_s) * NS),
        )
        if traces is None:
            continue

        origin = traces.position(source.time_ns)
        predicted = origin + source.arrivals_s * grid_hz
        gathers[P][len(held)] = _gather(traces, predicted[P], source.terms[P], matched.period, 0.0)
        if pulse := best_s_pulse(traces, predicted[S], s_reach, matched.period):
            s_pulse = s_pulse or pulse
            predicted[S] += pulse.delay
            gathers[S][len(held)] = _gather(traces, predicted[S], source.terms[S], s_pulse.period, s_pulse.t_star_s)
        held.append(index)
        predicted_s.append((predicted - origin) / grid_hz)

    shape = (len(held), 2, len(matched.site.receivers.names))
    fitted, picked, sigma = np.full(shape, np.nan), np.full(shape, np.nan), np.full(shape, matched.period)
    for phase, period in (P, matched.period), (S, s_pulse.period if s_pulse else 0.0):
        if with_wave := list(gathers[phase]):
            delays = measure_delays(list(gathers[phase].values()), matched.table, period)
            fitted[with_wave, phase] = delays.of_sources + delays.static
            picked[with_wave, phase] = delays.picked
            sigma[with_wave, phase] = delays.sigma
    start_s = np.reshape(predicted_s, shape)
    return MeasuredArrivals(held, start_s + fitted / grid_hz, start_s + picked / grid_hz, sigma / grid_hz)


def mean_over_sources(values: np.ndarray) -> np.ndarray:
    """The mean along the first axis, of the values that are not NaN. It is NaN where all are."""
    return np.ma.masked_invalid(values).mean(axis=0).filled(np.nan)
