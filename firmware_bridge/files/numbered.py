"""Exploration formats number their traces and name none. This sorts them into receivers and components."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from firmware_bridge.errors import RecordError
from firmware_bridge.files.base import Contents, Position, RateTooHighError, Reading, UnreadableError, open_unpacked
from firmware_bridge.frames import MAX_CHANNELS, MAX_RATE_HZ, MIN_RATE_HZ, NS, NUMBERED, Channel, Frame

UNDATED_GAP_NS = 60 * NS  # between records that have no date
_LAYOUT = np.dtype([("delay_ns", "i8"), ("rate_hz", "f8"), ("count", "i8"), ("offset", "i8"), ("length", "i8")])


@dataclass(frozen=True, slots=True)
class Stamp:
    """A record's time as its header has it."""

    time_ns: int
    whole_seconds: bool
    basis: str  # UTC; empty if none is stated; or what the header calls another


@dataclass(frozen=True, slots=True)
class Trace:
    """What one trace's header says."""

    record: object  # the same for traces recorded together
    stamp: Stamp | None
    delay_ns: int
    rate_hz: float
    count: int  # of samples
    place: tuple[int, int]  # their first byte in the file, and their bytes
    decode: Callable[[bytes], np.ndarray]
    scale: float | None  # what a count is worth
    component: str | None
    position_m: Position | None


class _Record(NamedTuple):
    """What is kept of one record's trace headers, in a tenth of their memory."""

    layout: np.ndarray  # of `_LAYOUT`, for each trace
    decoders: list[Callable[[bytes], np.ndarray]]

    @classmethod
    def of(cls, traces: Sequence[Trace]) -> "_Record":
        rows = [(trace.delay_ns, trace.rate_hz, trace.count, *trace.place) for trace in traces]
        return cls(np.array(rows, _LAYOUT), [trace.decode for trace in traces])


def native(kind: str, data: bytes) -> np.ndarray:
    """Samples of a numpy type, in this machine's byte order. Whole numbers get a type that miniSEED can hold."""
    samples = np.frombuffer(data, kind)
    if samples.dtype.kind == "f":
        return samples.astype(samples.dtype.newbyteorder("="))
    return samples.astype(np.int32 if np.can_cast(samples.dtype, np.int32) else np.float64)


def _occurrences(values: Iterable[object]) -> Iterator[int]:
    """For each value, how often it has come so far."""
    counts: Counter[object] = Counter()
    for value in values:
        counts[value] += 1
        yield counts[value]


def _name(traces: Sequence[Trace], receivers: int | None) -> tuple[list[Channel], str | None]:
    """Channels for one record's traces, and what had to be assumed."""
    count = len(traces)
    places = [trace.position_m for trace in traces]
    assumed = None
    codes = [trace.component or "" for trace in traces]
    if all(codes):  # the nth trace of each component is the nth receiver's
        pairs = list(zip(_occurrences(codes), codes, strict=True))
    elif None not in places and len(set(places)) > 1 and set(Counter(places).values()) <= {1, 3}:
        order = {place: number for number, place in enumerate(dict.fromkeys(places), start=1)}
        sharing = Counter(places)
        pairs = [
            (order[place], "Z" if sharing[place] == 1 else str(occurrence))
            for place, occurrence in zip(places, _occurrences(places), strict=True)
        ]
        assumed = "the three traces at one place are components 1, 2 and Z" if 3 in sharing.values() else None
    elif count % 3 == 0 and count != receivers:
        pairs = [(i // 3 + 1, str(i % 3 + 1)) for i in range(count)]
        assumed = "each three traces are one receiver's components 1, 2 and Z"
    else:
        pairs = [(i + 1, "Z") for i in range(count)]
        assumed = "each trace is one vertical receiver"
    return [Channel(NUMBERED, f"T{number:03d}", "", code) for number, code in pairs], assumed


def _frames(path: Path, channels: list[Channel], record: _Record, time_ns: int) -> Iterator[Frame]:
    frames = []
    with open_unpacked(path) as file:
        for channel, decode, layout in zip(channels, record.decoders, record.layout.tolist(), strict=True):
            delay_ns, rate_hz, count, offset, length = layout
            file.seek(offset)
            frames.append(Frame(channel, time_ns + delay_ns, rate_hz, decode(file.read(length))[:count]))
    yield from sorted(frames, key=lambda frame: frame.start_ns)


def _in_utc(stamp: Stamp, reading: Reading) -> tuple[int, str | None]:
    """The time, and what had to be assumed."""
    if stamp.basis == "UTC":
        return stamp.time_ns, None
    if reading.utc_offset_h is not None:
        return stamp.time_ns - round(3600 * reading.utc_offset_h) * NS, None
    said = f"the headers' times are in {stamp.basis}" if stamp.basis else "the headers' times name no zone"
    fix = reading.how_to_set("utc_offset_h", "HOURS")
    return stamp.time_ns, f"{said}, and are taken as UTC; if they are not, {fix}"


def numbered_contents(path: Path, traces: Iterable[Trace], reading: Reading) -> list[Contents]:
    """One for each record, from a format's stream of traces. Raises RecordError."""
    records = (list(group) for _, group in groupby(traces, lambda trace: trace.record))
    first = next(records, None)
    if first is None:
        raise UnreadableError(f"{path}: it holds no seismic traces")
    if len(first) > MAX_CHANNELS:
        raise RecordError(f"{path}: {len(first)} traces in a record, and the limit is {MAX_CHANNELS}")
    channels, assumed = _name(first, reading.receivers)
    positions = {c.station: trace.position_m for c, trace in zip(channels, first, strict=True) if trace.position_m}
    found: list[Contents] = []
    for record in chain([first], records):
        if len(record) != len(channels):
            raise RecordError(
                f"{path}: one record has {len(channels)} traces and another {len(record)}, so they cannot be matched"
                " to receivers; split the file"
            )
        if (rate_hz := max(trace.rate_hz for trace in record)) > MAX_RATE_HZ:
            raise RateTooHighError(path, rate_hz)
        if not all(trace.rate_hz >= MIN_RATE_HZ and trace.count for trace in record):
            raise UnreadableError(
                f"{path}: a trace is empty, or its rate is outside 20 Hz to 100 kHz; correct its sample interval"
            )
        stamp = record[0].stamp
        undated_warning = "the traces have no date; records are placed a minute apart from 1970"
        time_ns, note = (
            _in_utc(stamp, reading) if stamp else ((found[-1].end_ns if found else 0) + UNDATED_GAP_NS, undated_warning)
        )
        components = assumed and f"the traces name no components; assuming that {assumed}"
        rates_hz = {channel: trace.rate_hz for channel, trace in zip(channels, record, strict=True)}
        scales = {channel: trace.scale for channel, trace in zip(channels, record, strict=True) if trace.scale}
        if found and (rates_hz, scales) == (found[-1].rates_hz, found[-1].scales):  # one copy serves them all
            rates_hz = found[-1].rates_hz
            scales = found[-1].scales
        found.append(
            Contents(
                path,
                rates_hz=rates_hz,
                start_ns=time_ns + min(trace.delay_ns for trace in record),
                end_ns=time_ns + max(trace.delay_ns + round(trace.count * NS / trace.rate_hz) for trace in record),
                frames=partial(_frames, path, channels, _Record.of(record), time_ns),
                warnings=tuple(filter(None, (components, note))),
                positions_m=positions,
                dated=first[0].stamp is not None,
                whole_seconds=bool(stamp and stamp.whole_seconds),
                scales=scales,
            )
        )
    return found
