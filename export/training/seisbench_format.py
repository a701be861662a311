"""Labelled sets in SeisBench's format: `metadata*.csv` beside `waveforms*.hdf5`."""

import csv
import io
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from calibration.sitefile.text import read_text
from calibration.sitefile.times import parse_time
from edge.catalogue.records import Pick
from edge.processing.waveforms.excerpt import condition
from edge.site.array import Array, default_band
from edge.site.site import Receivers
from export.training.labelled import Example, make_example
from firmware_bridge.errors import RecordError
from firmware_bridge.frames import MAX_CHANNELS, MAX_RATE_HZ, MIN_RATE_HZ, NS, Channel, Frame, cut_frames, natural_order

Entry = dict[str, str]  # a row of the metadata
_ARRIVAL = re.compile(r"trace_([ps])[a-z0-9]?_arrival_sample", re.IGNORECASE)
_EVENT_KEYS = ("source_id", "event_id", "source_origin_time")
_HELD_OUT = ("dev", "test")


def is_seisbench(folder: Path) -> bool:
    """Whether a folder holds such a set."""
    return any(folder.glob("waveforms*.hdf5"))


def _text(value: Any) -> str:
    return (
        value.decode()
        if isinstance(value, bytes)
        else "".join(map(_text, value))
        if isinstance(value, np.ndarray)
        else str(value)
    )


def _samples(file: h5py.File, name: str) -> np.ndarray:
    """A trace by its name, which may point into a block, as in bucket0$3,:3,:6000."""
    block, _, where = name.partition("$")
    parts = [[int(n) if n.strip() else None for n in part.split(":")] for part in where.split(",") if part]
    return np.asarray(file["data"][block][tuple(slice(*part) if len(part) > 1 else part[0] for part in parts)])


def _example(file: h5py.File, entries: list[Entry], band_hz: tuple[float, float] | None) -> Example | None:
    layout = {key: _text(value[()]) for key, value in file.get("data_format", {}).items()}
    entries = sorted(entries, key=lambda e: natural_order(f"{e.get('station_code')}.{e.get('station_location_code')}"))[
        : MAX_CHANNELS // 3
    ]
    names = tuple(map(str, range(len(entries))))
    frames = []
    picks = []
    for name, entry in zip(names, entries, strict=True):
        rate_hz = float(
            entry.get("trace_sampling_rate_hz") or layout.get("sampling_rate") or 1 / float(entry["trace_dt_s"])
        )
        if not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
            raise ValueError(f"a rate of {rate_hz:g} Hz")
        samples = _samples(file, entry["trace_name"])
        start_ns = parse_time(entry.get("trace_start_time") or "2000-01-01 00:00")
        samples = samples.T if layout.get("dimension_order", "CW") == "WC" else samples
        order = entry.get("trace_component_order") or layout.get("component_order", "ZNE")
        frames += [
            Frame(Channel("", name, "", code), start_ns, rate_hz, row)
            for code, row in zip(order, np.atleast_2d(samples), strict=False)
        ]
        arrivals = [
            (float(value), found[1].upper())
            for key, value in entry.items()
            if value and (found := _ARRIVAL.fullmatch(key))
        ]
        # Latest first, so that of several kinds of P or S the earliest stands.
        picks += [
            Pick(name, phase, start_ns + round(at / rate_hz * NS))
            for at, phase in sorted((a for a in arrivals if math.isfinite(a[0])), reverse=True)
        ]
    if not picks:
        return None
    array = Array(Receivers.vertical(names), band_hz or default_band(frames[0].rate_hz))
    parts = cut_frames(frames, *array.span_ns(picks))
    return make_example(condition(parts, array), names, [picks]) if parts else None


def seisbench_examples(folder: Path, band_hz: tuple[float, float] | None) -> Iterator[Example | None]:
    """One for each source, but for those in the splits `dev` and `test`. Raises RecordError."""
    for waveforms in sorted(folder.glob("waveforms*.hdf5")):
        metadata = waveforms.with_name(waveforms.stem.replace("waveforms", "metadata", 1) + ".csv")
        events: dict[str, list[Entry]] = {}
        for line, entry in enumerate(csv.DictReader(io.StringIO(read_text(metadata, 2_000_000_000))), start=2):
            if entry.get("split") not in _HELD_OUT:
                events.setdefault(
                    next((entry[key] for key in _EVENT_KEYS if entry.get(key)), f"on line {line}"), []
                ).append(entry)
        event = None
        try:
            with h5py.File(waveforms) as file:
                for event, entries in events.items():  # noqa: B007
                    yield _example(file, entries, band_hz)
        except (OSError, KeyError, ValueError, IndexError, TypeError, ZeroDivisionError) as error:
            raise RecordError(
                f"{metadata}: source {event} cannot be read from {waveforms.name} ({error!r}); each row needs a"
                " trace_name and a sampling rate"
            ) from error
