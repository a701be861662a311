"""Analysts' decisions: the event is relocated and stored again, and its earlier versions stay."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from paho.mqtt.client import MQTTMessage
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from edge.catalogue.parsing import event_of_row
from edge.catalogue.records import ANALYST, Event, Pick
from edge.catalogue.rows import Row, event_row, is_by_stack
from edge.processing.characterise import characterise
from edge.processing.waveforms.excerpt import condition
from edge.processing.waveforms.receiver_groups import ReceiverFrames
from edge.processing.waveforms.source import WaveformSource
from edge.service.mqtt.publisher import read_command
from edge.service.processor import Processor
from edge.service.store.archive_source import ArchiveSource
from edge.service.store.waveforms import last_arrival_ns
from edge.site.array import Array
from edge.site.site import Site
from edge.site.stacking import SUBARRAY_RECEIVERS, has_subarray, spread_evenly
from edge.site.tables import Tables
from firmware_bridge.errors import FracboxError
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import MAX_RECEIVERS, Frame, iso, to_ns

log = logging.getLogger("fracbox")
MAX_REVISION_BYTES = 200_000  # enough for all the picks that a message has, and those that an analyst adds
_UNMOVED_NS = 2000  # a page gives a time back to the microsecond


class ReviewedPick(BaseModel):
    """A pick as a person gives it."""

    model_config = ConfigDict(allow_inf_nan=False)

    station: str = Field(max_length=100)
    phase: Literal["P", "S"]
    time: AwareDatetime
    sigma_s: float = Field(gt=0, le=10)

    def row(self) -> Row:
        """With its time as the payloads write it."""
        return self.model_dump() | {"time": iso(to_ns(self.time))}

    def record(self) -> Pick:
        """As the locator takes it. An analyst's pick counts as certain."""
        return Pick(
            self.station, self.phase, to_ns(self.time), self.sigma_s, probability=1.0, deviation=0.0, method=ANALYST
        )


class ReviewDecision(BaseModel):
    """The payload of the revise topic. The same `review_id` is acted on once.

    `by` names the analysts. With `undo`, the event goes back to its last version that was not rejected. Such a decision
    is also `accepted` with the event's own picks, so a box that does not know `undo` brings it back by relocating it.
    An event of the stack that is `accepted` with no picks keeps its origin, its picks and its mechanism.
    """

    event_id: str = Field(max_length=100)
    review_id: str = Field(max_length=100)
    accepted: bool
    analysts: int = Field(default=1, ge=1)
    by: list[Annotated[str, Field(max_length=100)]] = Field(default=[], max_length=100)
    undo: bool = False
    picks: list[ReviewedPick] = Field(default=[], max_length=2 * MAX_RECEIVERS)


def _with_second_s(pick: Pick, last: Event) -> Pick:
    """An S pick that the analyst has left where it was keeps its second S wave."""
    for earlier in last.picks:
        is_same = (earlier.station, earlier.phase) == (pick.station, pick.phase)
        if is_same and abs(earlier.time_ns - pick.time_ns) <= _UNMOVED_NS:
            return replace(pick, second_time_ns=earlier.second_time_ns, second_sigma_s=earlier.second_sigma_s)
    return pick


def _measured_receivers(site: Site, picks: list[Pick]) -> np.ndarray:
    """The indices of those of a large array that have picks, and of a few that span it. All would hold up the box."""
    stations = {pick.station for pick in picks}
    picked = np.flatnonzero([name in stations for name in site.receivers.names])
    return np.union1d(picked, spread_evenly(site.receivers.position_m, SUBARRAY_RECEIVERS))


def _with_peak_motion_of(event: Event, earlier: Event) -> Event:
    """An event that was measured on some receivers, with the ground velocity and the clipping that all have shown."""
    if "clipped" in earlier.flags:
        event = replace(event, flags=tuple(sorted({*event.flags, "clipped"})))
    if event.size and earlier.size and earlier.size.pgv_m_s > event.size.pgv_m_s:
        event = replace(event, size=replace(event.size, pgv_m_s=earlier.size.pgv_m_s))
    return event


class Reviser:
    """Takes decisions on the broker's thread, and carries them out on the processor's.

    Args:
        processor: gives the catalogue and the site.
        waveforms: the folder of the events' waveforms.
        archive: the folder of the raw frames, for an event whose own file is gone.
    """

    def __init__(self, processor: Processor, waveforms: Path, archive: Path) -> None:
        self._processor = processor
        self._waveforms = waveforms
        self._archive = ArchiveSource(archive)

    def on_revise(self, message: MQTTMessage) -> None:
        """The handler of the revise topic.

        Raises:
            ValueError: if the decision is malformed, or its event unknown.
        """
        decision = ReviewDecision.model_validate(read_command(message, MAX_REVISION_BYTES))
        if not self._processor.catalogue.versions(decision.event_id):
            raise ValueError(f"no event {decision.event_id!r}")
        self._processor.between_blocks(partial(self._revise, decision))

    def _revise(self, decision: ReviewDecision) -> None:
        versions = self._processor.catalogue.versions(decision.event_id)
        if any(row.get("review", {}).get("id") == decision.review_id for row in versions):
            return
        last = versions[-1]
        fault = None
        try:
            row = self._revised(versions, decision)
        except FracboxError as error:  # the answer still goes out, so that the control room stops asking
            log.warning("event %s was not relocated: %s", decision.event_id, error)
            row = last
            fault = str(error)
        else:
            answer = "accepted" if decision.accepted else "rejected"
            outcome = "restored" if decision.undo else answer
            log.info("event %s is %s by %r", decision.event_id, outcome, ", ".join(decision.by) or "an analyst")

        review = decision.model_dump(include={"analysts", "by", "undo"})
        review |= {"id": decision.review_id, "fault": fault}
        revision = {"event_id": decision.event_id, "revision": last["revision"] + 1, "review": review}
        self._processor.catalogue.append(row | revision)

    def _revised(self, versions: list[Row], decision: ReviewDecision) -> Row:
        """The event as the decision leaves it. Raises FracboxError if it cannot be relocated."""
        last = versions[-1]
        not_rejected = [row for row in versions if "rejected" not in row["flags"]]
        if decision.undo and not_rejected:
            return not_rejected[-1]
        if not decision.accepted:
            flags = {*last["flags"], "rejected", "reviewed"} - {"review"}
            return last | {"flags": sorted(flags)}

        if not decision.picks and is_by_stack(last):
            flags = {*last["flags"], "reviewed"} - {"review", "rejected"}
            return last | {"flags": sorted(flags)}

        last_event = event_of_row(last)
        picks = [_with_second_s(pick.record(), last_event) for pick in decision.picks]
        relocated = self._relocated([event_of_row(row) for row in versions], picks)
        flags = {*relocated.flags, "reviewed"}
        row = event_row(replace(relocated, flags=tuple(sorted(flags)), confidence=last_event.confidence))
        kept = {key: value for key, value in last.items() if key != "mechanism"}  # it was fitted at the former origin
        return kept | row

    def _frames(self, versions: list[Event], array: Array, tables: Tables) -> list[Frame]:
        """An event's waveforms, from its own file or else from the archive. Raises RecordError."""
        path = self._waveforms / f"{versions[0].event_id}.mseed"
        source: WaveformSource = Recording([path]) if path.exists() else self._archive
        times_ns = [pick.time_ns for version in versions for pick in version.picks]
        for version in versions:
            times_ns += [version.time_ns, last_arrival_ns(version, tables)]
        return source.window(*array.span_of_times_ns(times_ns))

    def _relocated(self, versions: list[Event], picks: list[Pick]) -> Event:
        """The event of an analyst's picks. Raises RecordError if they cannot be located in its waveforms."""
        context = self._processor.pipeline.context
        assert context.locator
        site = context.locator.site
        tables = context.locator.tables
        frames = self._frames(versions, context.array, tables)
        if not has_subarray(site):
            event = characterise(site, tables, picks, condition(frames, context.array), context.location_settings)
            return replace(event, model_version=context.pickers.version)

        chosen = _measured_receivers(site, picks)
        traces = ReceiverFrames(frames, context.array).traces(chosen)
        part = replace(site, receivers=site.receivers.subset(chosen))
        event = characterise(part, tables.subset(chosen), picks, traces, context.location_settings)
        return replace(_with_peak_motion_of(event, versions[-1]), model_version=context.pickers.version)
