"""What an analyst is shown of one event."""

from dataclasses import asdict
from functools import partial

import numpy as np

from calibration.traveltimes.layered import trace_layers
from control_room.fleet.fetcher import Fetcher, FolderFetcher
from control_room.fleet.store import Fleet, Key
from edge.catalogue.arrays import position
from edge.catalogue.mechanisms import auxiliary_plane, has_tensor, source_type, unit_tensor
from edge.catalogue.parsing import event_of_row
from edge.catalogue.records import Event
from edge.catalogue.rows import Row, is_by_stack
from edge.inference.pickers import Pickers
from edge.processing.detection.picking.gather import make_gather, shown_receivers
from edge.processing.waveforms.receiver_groups import ReceiverFrames
from edge.processing.waveforms.record_section import ComputedArrivals, record_section
from edge.site.array import Array
from edge.site.outline import Outline
from edge.site.stacking import MOST_PICKED_WHOLE, SUBARRAY_RECEIVERS, spread_evenly
from firmware_bridge.errors import RecordError
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS, iso

_LONGEST = 20_000  # network samples between an event's first and last arrival
_PARTIAL_STACKS = 12


def _hundredths(values: np.ndarray) -> list:
    return np.rint(100 * values).astype(int).tolist()


def mechanism_facts(row: Row) -> Row | None:
    """What follows from the mechanism in an event's payload, if it has one."""
    mechanism = event_of_row(row | {"picks": []}).mechanism
    if mechanism is None:
        return None
    return {
        "auxiliary": auxiliary_plane(mechanism)._asdict(),
        "tensor": unit_tensor(mechanism),
        "source_type": source_type(mechanism)._asdict() if has_tensor(mechanism) else None,
    }


def _computed_arrivals(event: Event, row: Row, outline: Outline, array: Array) -> ComputedArrivals | None:
    """Those of an event of the stack, or of any at a large array. None also if the box has sent no velocities."""
    is_large = len(array.receivers.names) > MOST_PICKED_WHOLE
    if not (is_large or is_by_stack(row)) or outline.velocities is None or not np.isfinite(position(event)).all():
        return None
    return ComputedArrivals.of(event, array, partial(trace_layers, outline.velocities.model(), array.receivers))


def _span_ns(event: Event, array: Array, arrivals: ComputedArrivals | None) -> tuple[int, int]:
    """Of the waveforms that are needed. Raises RecordError."""
    if arrivals:
        span_ns = arrivals.span_ns(array)
    elif not event.picks:
        raise RecordError("the catalogue holds no picks and no waveforms of this event")
    elif set(array.receivers.names).isdisjoint(pick.station for pick in event.picks):
        raise RecordError("the receivers of this event's picks are not known; a finished catalogue needs its --site")
    else:
        span_ns = array.span_ns(event.picks)
    if not (span_ns[1] - span_ns[0]) / NS * array.rate_hz <= _LONGEST:
        raise RecordError("this event's picks lie too far apart to be shown")
    return span_ns


def _edited_receivers(event: Event, array: Array, recorded: np.ndarray, arrivals: ComputedArrivals) -> np.ndarray:
    """The indices of a few receivers, the nearest first. They span the array, and those with picks are preferred."""
    stations = {pick.station for pick in event.picks}
    is_picked = np.array([array.receivers.names[receiver] in stations for receiver in recorded])
    chosen: list[int] = []
    for candidates in recorded[is_picked], recorded[~is_picked]:
        if len(candidates) and len(chosen) < SUBARRAY_RECEIVERS:
            spread = spread_evenly(array.receivers.position_m[candidates], SUBARRAY_RECEIVERS - len(chosen))
            chosen += candidates[spread].tolist()
    return np.array(sorted(chosen, key=lambda receiver: arrivals.offset_m[receiver]))


def review_view(fleet: Fleet, fetcher: Fetcher | FolderFetcher, pickers: Pickers, key: Key, row: Row) -> Row:
    """Traces and the members' bands in hundredths, with the picks of `row`.

    Of a large array it has only some receivers. If the velocities are known, it also has their `computed` arrivals, as
    samples, and the `stacks` of the whole array.

    Raises:
        FracboxError: if the receivers are not known, or the waveforms cannot be fetched or read.
    """
    event = event_of_row(row)
    described = fleet.outlines().get((key.site, key.box))
    if described is None:
        lack = "the receivers of this event's picks are not known; a finished catalogue needs its --site"
        raise RecordError(lack if event.picks else "the catalogue holds no picks and no waveforms of this event")
    outline = Outline.model_validate(described)
    array = outline.array()
    arrivals = _computed_arrivals(event, row, outline, array)
    span_ns = _span_ns(event, array, arrivals)
    fetcher.fetch(key)
    frames = ReceiverFrames(Recording([fleet.waveform(key)]).window(*span_ns), array)

    view: Row = {"receivers": len(array.receivers.names), "picks": row["picks"], "by_stack": is_by_stack(row)}
    computed_ns = None
    if arrivals:
        section = record_section(frames, array, arrivals)
        view["stacks"] = asdict(section.stacks(_PARTIAL_STACKS))
        chosen = _edited_receivers(event, array, section.receivers, arrivals)
        computed_ns = event.time_ns + np.rint(arrivals.travel_s[:, chosen] * NS).astype(np.int64)
    else:
        chosen = shown_receivers(event, array.receivers.names)

    names = [array.receivers.names[receiver] for receiver in chosen]
    gather = make_gather(event, names, frames.traces(chosen), pickers, computed_ns)
    if computed_ns is not None:
        view["computed"] = (computed_ns - gather.start_ns) / NS * gather.rate_hz
    return view | {
        "stations": names,
        "start": iso(gather.start_ns),
        "rate_hz": gather.rate_hz,
        "traces": _hundredths(gather.traces),
        "starts": gather.starts.tolist(),
        "mean": _hundredths(gather.mean),
        "deviation": _hundredths(gather.deviation),
    }
