"""What an analyst is shown of one event."""

import numpy as np

from control_room.fleet.fetcher import Fetcher, FolderFetcher
from control_room.fleet.store import Fleet, Key
from edge.catalogue.parsing import event_of_row
from edge.catalogue.rows import Row
from edge.inference.pickers import Pickers
from edge.processing.detection.picking.gather import make_gather
from edge.processing.waveforms.excerpt import read_traces
from edge.site.outline import Outline
from firmware_bridge.errors import RecordError
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import iso

_LONGEST = 20_000  # network samples between an event's first and last pick


def _hundredths(values: np.ndarray) -> list:
    return np.rint(100 * values).astype(int).tolist()


def review_view(fleet: Fleet, fetcher: Fetcher | FolderFetcher, pickers: Pickers, key: Key, row: Row) -> Row:
    """Traces and the members' bands in hundredths, with the picks of `row`. Raises FracboxError."""
    event = event_of_row(row)
    if not event.picks:
        raise RecordError("the catalogue holds no picks and no waveforms of this event")
    outline = fleet.outlines().get((key.site, key.box))
    array = Outline.model_validate(outline).array() if outline else None
    if array is None or not any(pick.station in array.receivers.names for pick in event.picks):
        raise RecordError("the receivers of this event's picks are not known; a finished catalogue needs its --site")
    if np.ptp(array.span_ns(event.picks)) / 1e9 * array.rate_hz > _LONGEST:
        raise RecordError("this event's picks lie too far apart to be shown")
    fetcher.fetch(key)
    traces = read_traces(Recording([fleet.waveform(key)]), array, *array.span_ns(event.picks))
    gather = make_gather(event, array.receivers.names, traces, pickers)
    return {
        "stations": array.receivers.names,
        "start": iso(gather.start_ns),
        "rate_hz": gather.rate_hz,
        "traces": _hundredths(gather.traces),
        "starts": gather.starts.tolist(),
        "mean": _hundredths(gather.mean),
        "deviation": _hundredths(gather.deviation),
        "picks": row["picks"],
    }
