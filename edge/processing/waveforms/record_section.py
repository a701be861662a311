"""An event's vertical traces in order of distance, and their stack along the computed P arrivals, for display."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from edge.catalogue.arrays import position
from edge.catalogue.mechanisms import p_radiation
from edge.catalogue.records import Event
from edge.numerics import TINY
from edge.processing.waveforms.filters import Filter
from edge.processing.waveforms.receiver_groups import ReceiverFrames
from edge.processing.waveforms.traces import Traces
from edge.site import band
from edge.site.array import Array
from edge.site.tables import TracedRays
from edge.site.velocity import P, S
from firmware_bridge.errors import RecordError
from firmware_bridge.frames import NS

# In grid samples.
_BEFORE = 80  # that are shown ahead of the first arrival, and ahead of P in a stack
_AFTER = 100  # likewise, after the last arrival and after P
_NOISE_LEAD = 1024  # that are read ahead of those, to measure the noise

_LOUDEST = 4.0  # times the median RMS of the traces, above which one loses weight in a stack
_UP = 2  # the index of that direction in a tool's axes

Tracer = Callable[[np.ndarray, int], TracedRays]  # as `Tables.trace`


@dataclass(frozen=True)
class ComputedArrivals:
    """What an event's origin and mechanism give at each receiver."""

    origin_ns: int
    offset_m: np.ndarray  # (receivers,): from the epicentre
    travel_s: np.ndarray  # (2, receivers): of P and S, statics included
    p_amplitude: np.ndarray  # (receivers,): P's radiation pattern; ones if the event has no mechanism

    @classmethod
    def of(cls, event: Event, array: Array, trace: Tracer) -> "ComputedArrivals":
        """Those of a located event, by the rays that `trace` gives to the array's receivers."""
        source_m = position(event)
        p_rays = trace(source_m[None], P)
        s_rays = trace(source_m[None], S)
        offset_m = np.linalg.norm(array.receivers.position_m[:, :2] - source_m[:2], axis=1)
        amplitude = np.ones(len(offset_m))
        if event.mechanism:
            amplitude = p_radiation(event.mechanism, p_rays.azimuth_deg[0], p_rays.take_off_deg[0])
        return cls(event.time_ns, offset_m, np.concatenate([p_rays.time_s, s_rays.time_s]), amplitude)

    def span_ns(self, array: Array) -> tuple[int, int]:
        """The start and end of a time window that holds them, and enough before them to measure the noise."""
        grid_hz = band.grid_rate_hz(array.band_hz)
        first_s = self.travel_s.min() - (_BEFORE + _NOISE_LEAD) / grid_hz
        last_s = self.travel_s.max() + (_AFTER + _NOISE_LEAD // 2) / grid_hz
        return self.origin_ns + round(first_s * NS), self.origin_ns + round(last_s * NS)


@dataclass(frozen=True)
class Stacks:
    """Sums along the computed P arrivals, weighted by the radiation pattern, in units of their expected noise."""

    lag_s: np.ndarray  # (samples,): from the computed arrival
    whole: np.ndarray  # (samples,): of all the receivers
    partial: np.ndarray  # (groups, samples): of receivers at like offsets, the nearest first
    offset_m: np.ndarray  # (groups,): the median of each group's


@dataclass(frozen=True)
class RecordSection:
    """The working receivers, the nearest to the epicentre first."""

    receivers: np.ndarray  # (rows,): their indices in the array
    arrivals: ComputedArrivals  # at all the array's receivers
    time_s: np.ndarray  # (samples,): from the origin time
    traces: np.ndarray  # (rows, samples): band-passed upward motion, in units of each receiver's noise

    @property
    def lag_s(self) -> np.ndarray:
        """The times (samples,) of `along_p`, from the computed arrival."""
        return np.arange(-_BEFORE, _AFTER) * (self.time_s[1] - self.time_s[0])

    def along_p(self) -> np.ndarray:
        """The traces (rows, samples) with P's moveout removed, and reversed where the mechanism gives a dilatation."""
        lag_s = self.lag_s
        travel_s = self.arrivals.travel_s[P, self.receivers]
        rows = [np.interp(at_s + lag_s, self.time_s, trace) for at_s, trace in zip(travel_s, self.traces, strict=True)]
        return np.array(rows) * np.sign(self.arrivals.p_amplitude[self.receivers, None])

    def stacks(self, most_groups: int) -> Stacks:
        """The stack of all the receivers, and of up to so many groups of them. A burst of noise on one counts less."""
        aligned = self.along_p()
        rms = aligned.std(axis=1) + TINY
        burst_factor = np.minimum(_LOUDEST * np.median(rms) / rms, 1) ** 2
        weight = np.abs(self.arrivals.p_amplitude[self.receivers]) * burst_factor

        def stack(rows: np.ndarray) -> np.ndarray:
            return weight[rows] @ aligned[rows] / (np.linalg.norm(weight[rows]) + TINY)

        rows = np.arange(len(aligned))
        groups = np.array_split(rows, min(most_groups, len(rows)))
        offset_m = [np.median(self.arrivals.offset_m[self.receivers[group]]) for group in groups]
        return Stacks(self.lag_s, stack(rows), np.array([stack(group) for group in groups]), np.array(offset_m))


def _upward_motion(traces: Traces, times_ns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which receivers measure it, and their traces (those receivers, times) in units of their noise.

    They are filtered on the grid, since the networks' rate is too coarse to interpolate.
    """
    to_up = traces.axes[:, _UP] * (traces.noise > 0)
    noise = np.linalg.norm(to_up * traces.noise, axis=1)
    is_working = noise > TINY
    broad = np.einsum("rc,rcs->rs", to_up, traces.broad).astype(float)
    filtered = Filter(band.lowpass()).apply(broad)[is_working] / noise[is_working, None]

    samples = (times_ns - traces.start_ns) * (traces.grid_hz / NS)
    grid = np.arange(filtered.shape[1])
    resampled = [np.interp(samples, grid, trace, left=0, right=0) for trace in filtered]
    return is_working, np.array(resampled, np.float32).reshape(-1, len(samples))


def record_section(frames: ReceiverFrames, array: Array, arrivals: ComputedArrivals) -> RecordSection:
    """Cut an event's record section.

    Args:
        frames: of the window `arrivals.span_ns`.
        array: the receivers and their band.
        arrivals: of the event.

    Raises:
        RecordError: if no receiver has a working vertical channel.
    """
    grid_hz = band.grid_rate_hz(array.band_hz)
    first = int(arrivals.travel_s.min() * grid_hz) - _BEFORE
    end = int(arrivals.travel_s.max() * grid_hz) + _AFTER
    time_s = np.arange(first, end) / grid_hz
    times_ns = arrivals.origin_ns + np.rint(time_s * NS).astype(np.int64)

    working = []
    rows = []
    for chosen, traces in frames.groups():
        is_working, upward = _upward_motion(traces, times_ns)
        working.append(chosen[is_working])
        rows.append(upward)
    receivers = np.concatenate(working)
    if not len(receivers):
        raise RecordError("no receiver has a working vertical channel at that time")
    order = np.argsort(arrivals.offset_m[receivers], kind="stable")
    return RecordSection(receivers[order], arrivals, time_s, np.concatenate(rows)[order])
