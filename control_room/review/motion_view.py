"""What an operator is shown of strong motion."""

from collections import defaultdict
from dataclasses import asdict

import numpy as np

from control_room.fleet.fetcher import Fetcher, FolderFetcher
from control_room.fleet.store import Fleet, Key
from edge.catalogue.causes import cause_in_words
from edge.catalogue.records import Motion
from edge.catalogue.rows import Row, motion_row
from edge.service.light.rules import velocity_threshold_reached
from edge.site.settings import TrafficLight
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import Channel, Frame, iso, natural_order

_COLUMNS = 900  # of time, for each of which the least and the greatest sample are drawn
_MOST_STATIONS = 40  # that are drawn, evenly chosen from a larger array


def motion_facts(motion: Motion, rules: TrafficLight) -> Row:
    """A motion's payload for the page, with its `cause` in words, and the light that its velocity has `reached`."""
    reached = velocity_threshold_reached(motion.pgv_m_s, rules)
    return motion_row(motion) | {
        "box": motion.box,
        "revision": motion.revision,
        "cause": cause_in_words(motion.kind, motion.back_azimuth_deg),
        "reached": reached and reached.light,
        "dismissal": motion.dismissal and asdict(motion.dismissal),
        "planned_work": motion.planned_work and asdict(motion.planned_work),
    }


def _envelope(frames: list[Frame], start_ns: int, end_ns: int) -> np.ndarray:
    """One channel's least and greatest counts (columns, 2) about their median, with NaN where it has no sample."""
    samples = np.concatenate([frame.samples for frame in frames]).astype(float)
    samples -= np.nanmedian(samples)
    after_s = [(frame.start_ns - start_ns) / 1e9 + np.arange(len(frame.samples)) / frame.rate_hz for frame in frames]
    shares = np.concatenate(after_s) * 1e9 / (end_ns - start_ns)
    columns = np.clip(shares * _COLUMNS, 0, _COLUMNS - 1).astype(int)
    envelope = np.full((_COLUMNS, 2), np.nan)
    np.fmin.at(envelope[:, 0], columns, samples)
    np.fmax.at(envelope[:, 1], columns, samples)
    return envelope


def _station_view(station: str, envelopes: list[np.ndarray]) -> Row:
    peak_counts = float(np.nanmax(np.abs(envelopes)))
    hundredths = np.rint(100 * np.array(envelopes) / (peak_counts or 1))
    return {"station": station, "peak_counts": peak_counts, "channels": hundredths}


def motion_view(fleet: Fleet, fetcher: Fetcher | FolderFetcher, key: Key) -> Row:
    """A motion's waveforms as they were recorded, in hundredths of each station's peak.

    They are not filtered, since a filter would make a spike look like a wave.

    Args:
        fleet: keeps the file.
        fetcher: gets it.
        key: its `event_id` is the name of the motion's file.

    Raises:
        FracboxError: if the waveforms cannot be fetched or read.
    """
    fetcher.fetch(key)
    recording = Recording([fleet.waveform(key)])
    frames: dict[str, dict[Channel, list[Frame]]] = defaultdict(lambda: defaultdict(list))
    for frame in recording.frames():
        frames[frame.channel.station][frame.channel].append(frame)

    stations = sorted(frames, key=natural_order)
    chosen = np.linspace(0, len(stations) - 1, min(len(stations), _MOST_STATIONS)).round().astype(int)
    span_ns = recording.start_ns, recording.end_ns
    views = []
    for station in (stations[index] for index in chosen):
        envelopes = [_envelope(of_channel, *span_ns) for _, of_channel in sorted(frames[station].items())]
        views.append(_station_view(station, envelopes))
    return {"start": iso(span_ns[0]), "end": iso(span_ns[1]), "recorded": len(stations), "stations": views}
