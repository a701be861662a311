"""From names of files and folders to their contents, on one clock and in one unit."""

import logging
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from firmware_bridge.errors import RecordError
from firmware_bridge.files import gcf, miniseed, sac, seg2, segy
from firmware_bridge.files.base import (
    Contents,
    NoWaveformsError,
    RateTooHighError,
    Reading,
    UnreadableError,
    is_gzipped,
    open_unpacked,
    scaled,
)
from firmware_bridge.files.numbered import UNDATED_GAP_NS
from firmware_bridge.files.stamps import end_to_end
from firmware_bridge.frames import MAX_RATE_HZ, NUMBERED, Channel, natural_order

log = logging.getLogger("fracbox")
_FORMATS = (miniseed, seg2, sac, gcf, segy)  # each has `recognises` and `read`; the surest signs first
_TABLES = (".csv", ".toml", ".xlsx")  # which often lie beside a recording, so a folder's are never opened
_MOST_NAMED = 5
_SAME_GAIN = 1.2  # scale factors within this of each other are the calibrations of channels
NO_RECORDINGS = "no recordings"
NO_WAVEFORMS = "logs or health channels"
DAMAGED = "damaged"
TOO_FAST = f"sampled above the limit of {MAX_RATE_HZ / 1e3:g} kHz"
LeftOut = dict[str, list[Path]]  # by the reason


def _read(path: Path, reading: Reading) -> list[Contents]:
    """Empty if it is of no known format. Raises RecordError."""
    try:
        with open_unpacked(path) as file:
            head = file.read(16_384)
        kind = next((kind for kind in _FORMATS if kind.recognises(head)), None)
        if kind in (miniseed, gcf) and is_gzipped(path):
            raise RecordError(f"{path}: this format is read out of order, so it cannot stay gzipped; unpack it")
        return kind.read(path, reading) if kind else []
    except (OSError, EOFError, zlib.error) as error:
        why = getattr(error, "strerror", None) or "its gzip is damaged"
        raise UnreadableError(f"{path}: {why}; check the name and the file") from error


def _files(path: Path, reading: Reading, left_out: LeftOut) -> Iterator[list[Contents]]:
    """A folder's other files are left out. A file that is named must be a recording, if only of a station's health."""
    named = not path.is_dir()
    inside = (p for p in path.rglob("*") if p.is_file() and not p.name.startswith("._") and p.suffix not in _TABLES)
    for file in [path] if named else sorted(inside, key=lambda p: natural_order(str(p))):
        try:
            if found := _read(file, reading):
                yield found
            elif named:
                raise RecordError(
                    f"{path}: not a recording that fracbox reads; give miniSEED, SEG-Y, SEG-2, SAC or GCF"
                )
            else:
                left_out.setdefault(NO_RECORDINGS, []).append(file)
        except NoWaveformsError:
            left_out.setdefault(NO_WAVEFORMS, []).append(file)
        except UnreadableError as error:
            if named:
                raise
            why = TOO_FAST if isinstance(error, RateTooHighError) else DAMAGED
            left_out.setdefault(why, []).append(file)
            if len(left_out[why]) <= _MOST_NAMED:
                log.warning("%s", error)


def _in_turn(files: list[list[Contents]]) -> Iterator[Contents]:
    """Files with no date would all lie on top of each other, so they follow in the order given."""
    shift_ns = 0
    for records in files:
        yield from (record if record.dated else record.later(shift_ns) for record in records)
        shift_ns += 0 if records[0].dated else -(-records[-1].end_ns // UNDATED_GAP_NS) * UNDATED_GAP_NS


def _joined(records: list[Contents], reading: Reading) -> list[Contents]:
    """In order of their start."""
    records = sorted(records, key=lambda record: record.start_ns)
    coarse, joined = end_to_end([record for record in records if record.whole_seconds])
    if joined:
        log.warning(
            "%d records overlap by their times, which are only whole seconds; they fit end to end, so they are joined,"
            " and may all be up to a second early",
            joined,
        )
    for one, next_ in pairwise(coarse):
        if (one.path, one.start_ns) == (next_.path, next_.start_ns):
            fix = reading.how_to_set("dates", '"ignore"')
            raise RecordError(f"{one.path}: its records all have one time; correct the trace headers, or {fix}")
    return sorted([*coarse, *(record for record in records if not record.whole_seconds)], key=lambda r: r.start_ns)


def _in_one_unit(records: list[Contents], reading: Reading) -> list[Contents]:
    """Numbered traces in the counts of the very first, or as `reading` says. Named channels each in its own first."""
    first: dict[Channel | None, float] = {None: reading.count_value} if reading.count_value else {}
    rescaled = []
    changes = [1.0]
    for record in records:
        factors = {
            channel: scale / first.setdefault(None if channel.network == NUMBERED else channel, abs(scale))
            for channel, scale in record.scales.items()
        }
        changes += map(abs, factors.values())
        if any(factor != 1 for factor in factors.values()):
            record = record.changed(lambda frame, factors=factors: scaled(frame, factors.get(frame.channel, 1)))  # type: ignore[misc]
        rescaled.append(record)
    if max(changes) > _SAME_GAIN * min(changes) and not reading.count_value:
        note = f"the gain varies {max(changes) / min(changes):.3g}-fold, so all is scaled to the counts of the start"
        if None in first and not reading.by_flags:
            fix = reading.how_to_set("count_value", "THEIRS")
            note += f" (a factor of {first[None]:.6g}); if the sensitivity is for others, {fix}"
        log.warning("%s", note)
    return rescaled


def auxiliary_channels(channels: Iterable[Channel]) -> set[Channel]:
    """Those whose SEED code is of no seismic instrument, at a station that has one."""
    coded = [channel for channel in channels if re.fullmatch(r"[A-Z]{2}[A-Z0-9]", channel.code)]
    seismic = {channel for channel in coded if channel.code[1] in "HLNPG"}
    stations = {channel.station for channel in seismic}
    return {channel for channel in coded if channel not in seismic and channel.station in stations}


def only(records: list[Contents], kept: set[Channel]) -> list[Contents]:
    """With no other channels."""

    def of_kept(record: Contents) -> Contents:
        rates_hz = {channel: rate for channel, rate in record.rates_hz.items() if channel in kept}
        if len(rates_hz) == len(record.rates_hz):
            return record
        return replace(record.changed(lambda frame: frame if frame.channel in kept else None), rates_hz=rates_hz)

    return [record for record in map(of_kept, records) if record.rates_hz]


def gather(paths: Sequence[Path], reading: Reading) -> tuple[list[Contents], LeftOut]:
    """In order of their start, and the files that were left out. Raises RecordError."""
    left_out: LeftOut = {}
    files = [found for path in paths for found in _files(path, reading, left_out)]
    told = [
        f"{len(its)} files are {why}: {', '.join(path.name for path in its[:_MOST_NAMED])}"
        for why, its in left_out.items()
    ]
    if not files:
        raise RecordError(
            "; ".join([f"{paths[0]}: it holds no recording" if paths else "no recording was given", *told])
        )
    for line in told:
        log.warning("left out, since %s", line)
    return _in_one_unit(_joined(list(_in_turn(files)), reading), reading), left_out
