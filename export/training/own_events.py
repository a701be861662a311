"""A site's own events as training examples, labelled by analysts or by the sources that fit them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from calibration.statics import EventFits
from edge.catalogue.records import NETWORKS, Event, Pick
from edge.processing.detection.picking.gather import interpolate_missing, pick_positions
from edge.processing.waveforms.excerpt import condition
from edge.processing.waveforms.onsets import measure_onsets
from edge.processing.waveforms.source import WaveformSource
from edge.processing.waveforms.traces import Traces
from edge.site.array import Array
from edge.site.velocity import PHASES
from export.training.labelled import Example, make_example
from firmware_bridge.errors import StateError
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS
from firmware_bridge.wire.miniseed import pack

Kept = tuple[Event, Path]  # an event's newest version, and its waveforms
COMPUTED = "computed"  # the method of a label that is a computed arrival, and no pick
AGREES = 3.0  # network samples by which a pick may miss its source's arrival
_VISIBLE = 1.5  # in RMS, over what comes just before
_QUIET = 256  # network samples of noise that are taken
_SETTLED = 32  # network samples before them, that are left to the filters
_AHEAD = 16  # network samples between them and the first pick
_MAX_NOISE_PEAK = 8.0  # times its RMS; anything stronger may be an event
_FEWEST_QUIET = 4  # stretches of a receiver's noise


def keep_waveforms(events: Sequence[Event], source: WaveformSource, array: Array, folder: Path) -> list[Kept]:
    """Cut each event that has picks out of a recording, into a file of its own. Raises FracboxError."""
    picked = [event for event in events if event.picks]
    kept = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for event in sorted(picked, key=lambda event: array.span_ns(event.picks)):
            frames = source.window(*array.span_ns(event.picks))
            kept.append((event, folder / f"{event.event_id}.mseed"))
            kept[-1][1].write_bytes(b"".join(record for frame in frames for record in pack(frame)))
    except OSError as error:
        raise StateError(f"{error.filename}: {error.strerror}; choose an --out that can be written") from error
    return kept


def model_labelled(events: Sequence[Kept], fitted: EventFits, array: Array) -> list[Kept]:
    """The events with the picks that their fitted sources support.

    A missing or outlying pick becomes the computed arrival, at receivers whose picks usually lie on it. That is what
    the networks do not know yet. Any other receiver with such a pick is left out of the event.

    Args:
        events: with their automatic picks.
        fitted: their observed and computed arrivals, in the same order.
        array: gives the receivers and the networks' rate.
    """
    residual = np.ma.masked_invalid(np.abs(fitted.residual_s) * array.rate_hz)  # network samples
    is_predictable = np.ma.median(residual, axis=0).filled(np.inf) < AGREES
    tolerance = max(AGREES, 2 * fitted.scatter_s * array.rate_hz)
    agrees = residual.filled(np.inf) < tolerance
    times_s = np.where(agrees, fitted.observed_s, fitted.computed_s)
    is_labelled = (agrees | is_predictable).all(axis=1)  # (events, receivers)

    labelled = []
    for number, (event, path) in enumerate(events):
        picks = [
            Pick(
                station=array.receivers.names[receiver],
                phase=PHASES[phase],
                time_ns=event.time_ns + round(times_s[number, phase, receiver] * NS),
                method=NETWORKS if agrees[number, phase, receiver] else COMPUTED,
            )
            for receiver in np.flatnonzero(is_labelled[number])
            for phase in range(len(PHASES))
        ]
        if picks:
            labelled.append((replace(event, picks=tuple(picks)), path))
    return labelled


def _visible(picks: Sequence[Pick], names: Sequence[str], traces: Traces) -> list[Pick]:
    """The picks, without the computed arrivals at which the traces show nothing."""
    if not any(pick.method == COMPUTED for pick in picks):
        return list(picks)
    arrivals = interpolate_missing(pick_positions(picks, names, traces))
    snr = measure_onsets(traces, arrivals).snr

    def is_visible(pick: Pick) -> bool:
        return bool(snr[PHASES.index(pick.phase), names.index(pick.station)] > _VISIBLE)

    return [pick for pick in picks if pick.method != COMPUTED or is_visible(pick)]


def _quiet(picks: Sequence[Pick], names: Sequence[str], traces: Traces) -> Iterable[tuple[int, np.ndarray]]:
    """Receivers, each with the noise (3, samples) at its record's start, where that lies ahead of the event."""
    first_pick = np.nanmin(pick_positions(picks, names, traces))
    for receiver in np.flatnonzero(traces.alive).tolist():
        start = int(traces.present[receiver].argmax()) + _SETTLED
        part = traces.filtered[receiver, :, start : start + _QUIET] * traces.gain[receiver]
        is_before_event = start + _QUIET + _AHEAD < first_pick
        if is_before_event and np.abs(part).max() < _MAX_NOISE_PEAK:
            yield receiver, part


def examples_of(
    events: Sequence[Kept], others: Sequence[Event], array: Array
) -> tuple[list[Example], np.ndarray | None]:
    """Training examples, and the site's noise (receivers, 3, samples) if there is enough of it.

    Args:
        events: one for each example, with its waveforms.
        others: all the real events that are known. Those that lie in an example's window are labelled too.
        array: gives the receivers and the band.
    """
    names = array.receivers.names
    times_ns = np.array([event.time_ns for event in others])
    examples = []
    quiet = dict[int, list[np.ndarray]]()
    for event, path in events:
        start_ns, end_ns = array.span_ns(event.picks)
        is_in_window = (times_ns > start_ns) & (times_ns < end_ns)
        in_view = (others[index] for index in np.flatnonzero(is_in_window).tolist())
        near = [other.picks for other in in_view if other.event_id != event.event_id]
        traces = condition(list(Recording([path]).frames()), array)
        is_rejected = "rejected" in event.flags
        example = make_example(traces, names, [_visible(event.picks, names, traces), *near])
        if example and not (near and is_rejected):
            examples.append(replace(example, real=not is_rejected))
            all_picks = [pick for picks in (event.picks, *near) for pick in picks]
            for receiver, part in _quiet(all_picks, names, traces):
                quiet.setdefault(receiver, []).append(part)
    enough = [parts for parts in quiet.values() if len(parts) >= _FEWEST_QUIET]
    longest = max(map(len, enough), default=0)
    noise = [np.concatenate([parts[i % len(parts)] for i in range(longest)], axis=-1) for parts in enough]
    return examples, np.stack(noise) if noise else None
