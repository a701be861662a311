"""Analysts' verdicts: the event is relocated and stored again, and its earlier versions stay."""

import logging
from functools import partial
from pathlib import Path
from typing import Literal

from paho.mqtt.client import MQTTMessage
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from edge.rows import Row, event_row
from edge.service.mqtt.publisher import read_command
from edge.service.processor import Processor
from firmware_bridge.errors import FracboxError
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import MAX_CHANNELS, iso, to_ns

log = logging.getLogger("fracbox")
MAX_REVISION_BYTES = 200_000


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


class Verdict(BaseModel):
    """The payload of the revise topic. The same `review_id` is acted on once."""

    event_id: str = Field(max_length=100)
    review_id: str = Field(max_length=100)
    accepted: bool
    analysts: int = Field(default=1, ge=1)
    picks: list[ReviewedPick] = Field(default=[], max_length=2 * MAX_CHANNELS // 3)


class Reviser:
    """Takes verdicts on the broker's thread, and carries them out on the processor's."""

    def __init__(self, processor: Processor, waveforms: Path) -> None:
        self._processor, self._waveforms = processor, waveforms

    def on_revise(self, message: MQTTMessage) -> None:
        """Raises ValueError if the verdict is malformed or its event unknown."""
        verdict = Verdict.model_validate(read_command(message, MAX_REVISION_BYTES))
        if not self._processor.catalogue.versions(verdict.event_id):
            raise ValueError(f"no event {verdict.event_id!r}")
        self._processor.between_blocks(partial(self._revise, verdict))

    def _revise(self, verdict: Verdict) -> None:
        versions = self._processor.catalogue.versions(verdict.event_id)
        if any(row.get("review", {}).get("id") == verdict.review_id for row in versions):
            return
        last, fault = versions[-1], None
        row = last | {"flags": sorted({*last["flags"], "rejected"} - {"review"})}
        if verdict.accepted:
            try:
                frames = list(Recording([self._waveforms / f"{verdict.event_id}.mseed"]).frames())
                event = self._processor.pipeline.kit.relocate(frames, [pick.row() for pick in verdict.picks])
                row = last | event_row(event) | {"confidence": last.get("confidence")}
            except FracboxError as error:  # the answer still goes out, so that the control room stops asking
                log.warning("event %s was not relocated: %s", verdict.event_id, error)
                row, fault = last, str(error)
        flags = row["flags"] if fault else sorted({*row["flags"], "reviewed"})
        review = {"id": verdict.review_id, "analysts": verdict.analysts, "fault": fault}
        self._processor.catalogue.append(
            row | {"event_id": verdict.event_id, "flags": flags, "revision": last["revision"] + 1, "review": review}
        )
