"""Exploration formats number their traces and name none. This sorts them into receivers and components."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

import numpy as np

from firmware_bridge.errors import RecordError
from firmware_bridge.files.base import Contents, Position, contents_of
from firmware_bridge.frames import MAX_CHANNELS, MAX_RATE_HZ, MIN_RATE_HZ, NS, NUMBERED, Channel, Frame

UNDATED_GAP_NS = 60 * NS  # between records that have no date


@dataclass(frozen=True)
class Trace:
    """One trace and what its header says."""

    record: object  # the same for traces recorded together
    time_ns: int | None  # of the record, if it is dated
    delay_ns: int
    rate_hz: float
    samples: np.ndarray
    component: str | None
    position_m: Position | None


def _name(traces: Sequence[Trace], receivers: int | None) -> tuple[list[Channel], str | None]:
    """Channels for one record's traces, and what had to be assumed."""
    count, places, assumed = len(traces), [trace.position_m for trace in traces], None
    codes = [trace.component or "" for trace in traces]
    if all(codes):  # the nth trace of each component is the nth receiver's
        pairs = [(codes[: i + 1].count(code), code) for i, code in enumerate(codes)]
    elif None not in places and len(set(places)) > 1 and set(Counter(places).values()) <= {1, 3}:
        order, sharing = list(dict.fromkeys(places)), Counter(places)
        pairs = [
            (order.index(p) + 1, "Z" if sharing[p] == 1 else str(places[: i + 1].count(p)))
            for i, p in enumerate(places)
        ]
        assumed = "the three traces at one place are components 1, 2 and Z" if 3 in sharing.values() else None
    elif count % 3 == 0 and count != receivers:
        pairs, assumed = (
            [(i // 3 + 1, str(i % 3 + 1)) for i in range(count)],
            "each three traces are one receiver's components 1, 2 and Z",
        )
    else:
        pairs, assumed = [(i + 1, "Z") for i in range(count)], "each trace is one vertical receiver"
    return [Channel(NUMBERED, f"T{number:03d}", "", code) for number, code in pairs], assumed


def numbered_contents(path: Path, read: Callable[[], Iterator[Trace]], receivers: int | None) -> Contents:
    """From a format's stream of traces. One record at a time is held. Raises RecordError."""
    first = list(next(groupby(read(), lambda trace: trace.record), (None, ()))[1])
    if not first:
        raise RecordError(f"{path}: it holds no seismic traces")
    if len(first) > MAX_CHANNELS:
        raise RecordError(f"{path}: {len(first)} traces in a record, and the limit is {MAX_CHANNELS}")
    channels, assumed = _name(first, receivers)
    positions = {
        channel.station: trace.position_m for channel, trace in zip(channels, first, strict=True) if trace.position_m
    }
    dated, count = first[0].time_ns is not None, len(first)

    def frames() -> Iterator[Frame]:
        start_ns, end_ns = None, 0
        for _, group in groupby(read(), lambda trace: trace.record):
            traces = list(group)
            time_ns = traces[0].time_ns if traces[0].time_ns is not None else end_ns + UNDATED_GAP_NS
            if len(traces) != count:
                raise RecordError(
                    f"{path}: one record has {count} traces and another {len(traces)}, so they cannot be matched to"
                    " receivers; split the file"
                )
            if start_ns is not None and time_ns + traces[0].delay_ns <= start_ns:
                raise RecordError(
                    f"{path}: a record does not start after the one before it, so its time cannot be trusted; mend the"
                    " trace headers"
                )
            record = [
                Frame(c, time_ns + t.delay_ns, t.rate_hz, t.samples) for c, t in zip(channels, traces, strict=True)
            ]
            if not all(MIN_RATE_HZ <= frame.rate_hz <= MAX_RATE_HZ and len(frame.samples) for frame in record):
                raise RecordError(
                    f"{path}: a trace is empty, or its rate is outside 20 Hz to 100 kHz; mend its sample interval"
                )
            start_ns, end_ns = record[0].start_ns, max(frame.end_ns for frame in record)
            yield from sorted(record, key=lambda frame: frame.start_ns)

    notes = [f"the traces name no components; assuming that {assumed}"] if assumed else []
    notes += [] if dated else ["the traces have no date; records are placed a minute apart from 1970"]
    return replace(contents_of(frames, path), warnings=tuple(notes), positions_m=positions, dated=dated)
