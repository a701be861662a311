"""The times in a crew's files. Their dates come in any order and name no zone, so the events' times settle them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from typing import Literal

import numpy as np

from calibration.sitefile.table import Table
from calibration.sitefile.treatment import Times
from firmware_bridge.files import stamps
from firmware_bridge.frames import NS, iso

Order = Literal["day first", "month first", "year first"]
ORDERS: tuple[Order, ...] = ("day first", "month first", "year first")
_HOUR_NS = 3600 * NS
_NEAR_NS = 36 * _HOUR_NS  # of the events, for a reading of the dates to be the one that is meant
_DAY_NS = 24 * _HOUR_NS
_SAME_JOB_NS = 30 * _DAY_NS  # from the events, within which a file may be of their job
_ZONE_NAME = re.compile(r"(?<![A-Z])(?!GMT)[A-Z]{2,4}T$", re.IGNORECASE)  # such as EST, which several zones share
_WHOLE_DATE = r"\d{1,4}[-/.: ]\w{1,9}[-/.: ]\d{1,4}"
_DATE_AND_TIME = re.compile(rf"({_WHOLE_DATE})[T\s:,_-]+(\d{{1,2}}:\d\d.*)")
_YEARS = range(1971, 2200)

# The search for an offset between the pumps' clock and the events'.
_LARGEST_OFFSET_H = 14
_BIN_NS = _HOUR_NS // 4  # an event falls in the pumping if its bin has any
_LEAST_GAIN = 1.5  # an offset must bring so many times as many events into the pumping
_FEWEST_GAINED = 5  # and so many more than that


@dataclass(frozen=True)
class Clock:
    """What the user has said of a file's times. The two fixes are what an error asks for, if that is too little."""

    order: Order | None = None
    utc_offset_h: float = 0.0
    order_fix: str = "give --dates"
    offset_fix: str = "give --pump-utc-offset"


def _day(text: str, order: Order) -> date:
    """Raises ValueError."""
    if order != "year first" or re.search(r"\d{4}|[a-zA-Z]", text):
        day = stamps.read_date(text, None if order == "year first" else order)
    else:
        year, month, day_of_month = map(int, re.findall(r"\d+", text))
        day = date(stamps.full_year(year), month, day_of_month)
    if day.year not in _YEARS:
        raise ValueError
    return day


def _split(table: Table, cells: Sequence[tuple[int, str]], clock: Clock) -> tuple[list[str], np.ndarray]:
    """Each cell's date as it is written, and the nanoseconds from that date's midnight in UTC."""
    default_offset_ns = round(clock.utc_offset_h * _HOUR_NS)
    dates = []
    times_ns = []
    for line, cell in cells:
        found = _DATE_AND_TIME.fullmatch(cell)
        date_text, time_text = found.groups() if found else ("", "")
        try:
            time_ns, _, zone = stamps.read_time(time_text)
        except ValueError:
            raise table.error(f"{cell!r} is no date with a time; write it as 2026-03-14 23:59:26", line) from None
        stated_offset_ns = stamps.read_zone(zone)
        offset_ns = default_offset_ns if stated_offset_ns is None else stated_offset_ns
        dates.append(date_text)
        times_ns.append(time_ns - offset_ns)
    return dates, np.array(times_ns, np.int64)


def _readings(dates: Sequence[str], of_day_ns: np.ndarray, clock: Clock) -> dict[Order, np.ndarray]:
    """The rows' times by each order in which all the dates are in the calendar, without repeats."""
    readings: dict[Order, np.ndarray] = {}
    for order in [clock.order] if clock.order else ORDERS:
        with suppress(ValueError):
            midnight_ns = {text: stamps.midnight_ns(_day(text, order)) for text in set(dates)}
            time_ns = np.array([midnight_ns[text] for text in dates]) + of_day_ns
            if not any(np.array_equal(time_ns, known) for known in readings.values()):
                readings[order] = time_ns
    return readings


def _near(time_ns: np.ndarray, events_ns: np.ndarray) -> bool:
    """Whether any event is near the first row, and any near the last."""
    is_near_first = np.abs(events_ns - time_ns[0]) < _NEAR_NS
    is_near_last = np.abs(events_ns - time_ns[-1]) < _NEAR_NS
    return bool(is_near_first.any() and is_near_last.any())


def _in_utc(
    table: Table, cells: Sequence[tuple[int, str]], clock: Clock, events_ns: np.ndarray
) -> tuple[np.ndarray, str | None]:
    """The times in `cells`, each of which comes with its line, and what had to be assumed. Raises SiteError."""
    dates, of_day_ns = _split(table, cells, clock)
    readings = _readings(dates, of_day_ns, clock)
    if not readings:
        how = f"with the {clock.order}" if clock.order else "in any one order"
        raise table.error(f"its dates, from {dates[0]!r} to {dates[-1]!r}, are not all in the calendar {how}")
    if len(readings) == 1:
        return next(iter(readings.values())), None
    fitting = [order for order, time_ns in readings.items() if _near(time_ns, events_ns)]
    if len(fitting) != 1:
        choices = " or ".join(f'"{order}"' for order in readings)
        raise table.error(f"its date {dates[0]!r} could be {choices}, and the events do not tell; {clock.order_fix}")
    return readings[fitting[0]], f"Its dates are read with the {fitting[0]}, since only that fits the events."


def read_times(table: Table, clock: Clock, events_ns: np.ndarray) -> tuple[np.ndarray, str | None]:
    """The time in UTC of each row of a pump file, and a sentence on what had to be assumed.

    Args:
        table: with a column `time`, a column `date`, or both.
        clock: what the user has said of them.
        events_ns: the catalogue's times, which settle the order of day, month and year.

    Raises:
        SiteError: if a time cannot be read, or the order stays ambiguous.
    """
    has_only_dates = "date" in table and "time" not in table
    cells = table.texts("date" if has_only_dates else "time")
    if "date" in table and not _DATE_AND_TIME.fullmatch(cells[0]):
        days = [text.removesuffix("T00:00:00") for text in table.texts("date")]  # as a workbook gives a date
        cells = [f"{day} {time}" for day, time in zip(days, cells, strict=True)]
    return _in_utc(table, list(zip(table.lines, cells, strict=True)), clock, events_ns)


def read_stage_times(table: Table, clock: Clock, events_ns: np.ndarray) -> tuple[Times, Times]:
    """The starts and the ends in a table of stages, with one order of dates for both. Otherwise as `read_times`."""
    starts = table.texts("start", required=False)
    ends = table.texts("end", required=False) if "end" in table else [""] * len(starts)
    cells: list[tuple[int, str]] = []
    for line, start, end in zip(table.lines, starts, ends, strict=True):
        cells += [(line, cell) for cell in (start, end) if cell]
    if not cells:
        raise table.error("no stage has a start; fill the column in")
    for line, cell in cells:
        if _ZONE_NAME.search(cell) and not clock.utc_offset_h:
            raise table.error(f"{cell!r} does not say how many hours its zone is from UTC; {clock.offset_fix}", line)
    times_ns, _ = _in_utc(table, cells, clock, events_ns)
    by_text = {cell: time_ns for (_, cell), time_ns in zip(cells, times_ns.tolist(), strict=True)}
    return [by_text.get(cell) for cell in starts], [by_text.get(cell) for cell in ends]


def of_another_job(time_ns: Sequence[int] | np.ndarray, events_ns: np.ndarray) -> str | None:
    """The reason, if all of a file's times lie over a month before the first event or after the last."""
    if not len(events_ns):
        return None
    first_ns = int(np.min(time_ns))
    early_ns = int(events_ns.min()) - int(np.max(time_ns))
    late_ns = first_ns - int(events_ns.max())
    apart_ns = max(early_ns, late_ns)
    if apart_ns <= _SAME_JOB_NS:
        return None
    side = "before the first event" if early_ns > 0 else "after the last event"
    return f"it begins on {iso(first_ns)[:10]}, and lies {apart_ns // _DAY_NS:,} days {side}"


def clock_offset_h(pumping_ns: np.ndarray, events_ns: np.ndarray) -> int | None:
    """The whole hours by which the pumps' clock seems ahead, if far more events would then fall in the pumping."""
    if not (len(pumping_ns) and len(events_ns)):
        return None
    pumped_bins = np.unique(pumping_ns // _BIN_NS)
    counts = {}  # of the events in the pumping, by offset; the smallest offsets come first, and win a tie
    for offset_h in sorted(range(-_LARGEST_OFFSET_H, _LARGEST_OFFSET_H + 1), key=abs):
        event_bins = (events_ns + offset_h * _HOUR_NS) // _BIN_NS
        counts[offset_h] = int(np.isin(event_bins, pumped_bins).sum())
    best_h = max(counts, key=counts.__getitem__)
    is_far_better = counts[best_h] > _LEAST_GAIN * counts[0] + _FEWEST_GAINED
    return best_h if is_far_better else None
