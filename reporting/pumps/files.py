"""A service company's pump file, as it is delivered."""

import re
from pathlib import Path

import numpy as np

from calibration.sitefile.table import Column, Table
from firmware_bridge.frames import NS
from reporting.pumps.clock import Clock, clock_offset_h, read_times
from reporting.pumps.curves import Label, Pumps
from reporting.units import BARREL_M3, GALLON_M3, POUND_KG, PSI_MPA

_LIMIT = 100_000_000  # bytes of a file
_NULLS = (-999.25, -999.0, -9999.0, -99999.0)  # that loggers write for no value
_NAMED_STAGE = re.compile(r"(?:stage|stg)[\s_#.-]*0*(\d+[a-z]?)(?![a-z\d])", re.IGNORECASE)
_SEVERAL_STAGES = re.compile(r"(?:stage|stg)s|(?:stage|stg)\D{0,2}\d+\s*(?:-|to|&)\s*\d{1,2}(?![\d-])", re.IGNORECASE)


def _units(*kinds: tuple[str, float]) -> dict[str, float]:
    return {name: factor for names, factor in kinds for name in names.split()}


# Each curve's names run from the best to the worst, since a file has several pressures and rates.
_CURVES = {
    "pressure": Column(
        "treatingpressure treatmentpressure treatingpress trpress treatpress treatpr tp surfacetreatingpressure"
        " surfacepressure surfpress wellheadpressure whp injectionpressure pumppressure casingpressure pressure press",
        _units(("mpa", 1.0), ("kpa kpag", 1e-3), ("pa", 1e-6), ("bar barg", 0.1), ("psi psig psia", PSI_MPA)),
        ranked=True,
    ),
    "rate": Column(
        "slurryrate slurrate slurryflowrate slrate totalrate injectionrate injrate pumprate flowrate rate"
        " cleanrate flow",
        _units(
            ("m3min m3m", 1.0),
            ("m3s", 60.0),
            ("m3h m3hr", 1 / 60),
            ("ls lps lsec", 0.06),
            ("lmin lpm", 1e-3),
            ("bpm bm bblmin bblsmin bblm", BARREL_M3),
            ("gpm galmin", GALLON_M3),
        ),
        ranked=True,
    ),
    "proppant": Column(
        "proppantconcentration proppantconc propconc propcon surfacepropconc surfpropconc slurryproppantconc"
        " slurrypropconc sandconcentration sandconc blenderpropconc proppant sand bhproppantconc bhpropconc bhpropcon",
        _units(("kgm3 kgpa gl", 1.0), ("ppa ppac ppg lbgal lbsgal lbmgal", POUND_KG / GALLON_M3)),
        ranked=True,
    ),
}
_TIME_NAMES = ("datetime", "dateandtime", "timestamp", "jobtime", "acqtime", "clocktime", "localtime", "time")
_TIME_FORMS = ("", "utc", "hhmmss", "mmddyyyyhhmmss", "ddmmyyyyhhmmss", "yyyymmddhhmmss")
_COLUMNS = _CURVES | {
    "time": Column(" ".join(name + form for name in _TIME_NAMES for form in _TIME_FORMS), ranked=True),
    "date": Column("date jobdate datemmddyyyy dateddmmyyyy dateyyyymmdd"),
}
_EXAMPLES = {"pressure": "psi or MPa", "rate": "bpm or m3/min", "proppant": "ppa or kg/m3"}


def _curve(table: Table, name: str) -> np.ndarray:
    """NaN where the logger had no value. Raises SiteError."""
    if name not in table:
        return np.full(len(table.lines), np.nan)
    if not table.unit(name):
        raise table.error(f"{table.header(name)!r} names no unit; add one to the header, such as {_EXAMPLES[name]}")
    values = table.numbers(name, np.nan)
    units = _CURVES[name].units or {}
    as_written = values / units[table.unit(name)]
    is_null = np.isclose(as_written[:, None], _NULLS).any(axis=1)
    return np.where(is_null, np.nan, values)


def _spread(time_ns: np.ndarray) -> np.ndarray:
    """Rows of one time, as when a spreadsheet has dropped the seconds, are spread up to the next time."""
    distinct_ns, first, counts = np.unique(time_ns, return_index=True, return_counts=True)
    step_ns = min(np.median(np.diff(distinct_ns)), 60 * NS) if len(distinct_ns) > 1 else NS
    rank = np.arange(len(time_ns)) - np.repeat(first, counts)
    return time_ns + (step_ns * rank / np.repeat(counts, counts)).astype(np.int64)


def _labels(path: Path, time_ns: np.ndarray) -> tuple[Label, ...]:
    """The stage that a file's name gives, if it gives exactly one."""
    named = _NAMED_STAGE.search(path.stem)
    if named is None or _SEVERAL_STAGES.search(path.stem):
        return ()
    return ((named[1], int(time_ns[0]), int(time_ns[-1])),)


def read_pumps(path: Path, clock: Clock, events_ns: np.ndarray) -> tuple[Pumps, list[str]]:
    """The curves, and sentences on how the file was read. A file named for a stage is that stage.

    Args:
        path: a table with times and at least one curve.
        clock: what the user has said of its times.
        events_ns: the catalogue's times, which settle the order of day, month and year.

    Raises:
        SiteError: if it cannot be read.
    """
    table = Table(path, _COLUMNS, limit=_LIMIT)
    if not any(name in table for name in _CURVES):
        raise table.error("no pressure, rate or proppant was found; name them, as in pressure_psi and rate_bpm")
    time_ns, assumed = read_times(table, clock, events_ns)
    order = np.argsort(time_ns, kind="stable")
    time_ns = _spread(time_ns[order])
    values = np.column_stack([_curve(table, name) for name in _CURVES])[order]
    columns = [f"{name} is {table.header(name)!r}" if name in table else f"no {name}" for name in _CURVES]
    note = f"{path.name}: {', '.join(columns)}."
    if assumed:
        note += f" {assumed}"
    return Pumps(time_ns, values, _labels(path, time_ns)), [note]


def clock_warnings(pumps: Pumps, clock: Clock, events_ns: np.ndarray) -> list[str]:
    """A warning if the pumps and the events seem to be on different clocks."""
    pumping_ns = pumps.time_ns[pumps.pumping()]
    if hours := clock_offset_h(pumping_ns, events_ns):
        return [
            f"Far more events would fall in the pumping if the pumps' clock were {clock.utc_offset_h + hours:+g} h from"
            f" the events'; if it is, {clock.offset_fix}."
        ]
    if len(pumps) and len(events_ns) and not len(pumps.between(events_ns.min(), events_ns.max() + 1)):
        return ["The pump curves and the events have no time in common; check the dates and the files."]
    return []
