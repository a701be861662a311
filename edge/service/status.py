"""The box's account of itself."""

import math
import shutil
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from edge.catalogue.rows import Row
from edge.service.light.signal import Signal
from edge.service.monitoring import SILENT_S, MonitoringHealth
from edge.service.mqtt.connection import Connection
from edge.service.mqtt.publisher import Publisher
from firmware_bridge.frames import iso

_LEAST_COVERAGE = 0.98
_TOLD_FOR_S = 15.0  # after a passing fault
_MOST_NAMED = 8


def _some(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + " ..." * (len(names) > _MOST_NAMED)


@dataclass
class Reporter:
    """Builds the status from the parts of a box. It only reads them."""

    labels: Row
    state: Path
    monitoring: MonitoringHealth
    signal: Signal
    connection: Connection
    publishers: dict[str, Publisher]  # by what they publish
    _counts: dict[str, tuple[float, float]] = field(default_factory=dict)  # each one's value, and when it last grew

    def _lately(self, name: str, count: float, age_s: float = 0.0) -> bool:
        """Whether a count has just grown. Its cause may be `age_s` old when it does."""
        before, grew_at = self._counts.get(name, (0, -math.inf))
        self._counts[name] = count, time.monotonic() - age_s if count > before else grew_at
        return time.monotonic() - self._counts[name][1] < _TOLD_FOR_S

    def _of_the_line(self) -> Iterator[str]:
        intake, seen = self.monitoring.intake, self.monitoring.processor.snapshot
        yield from (f"port {port.name}: {port.error}" for port in intake.ports if port.error)
        for port, wire in zip(intake.ports, intake.wires, strict=True):
            if port.missing_stations:
                yield f"port {port.name}: the server has no data of {_some(list(port.missing_stations))}"
            if self._lately(f"refused on {port.name}", wire.refused_frames):
                yield f"port {port.name}: {wire.refusal}"
        yield from intake.clocks.faults()
        # A box that catches up meets a step long after it came.
        if self._lately("steps", seen.frames["clock_steps"], self.monitoring.lag_s):
            yield f"the digitizer's clock stepped by {seen.frames['last_step_s']:+g} s, or so much was lost"
        for kind, names in seen.channels.items():
            if names and (seen.done_ns or kind == "unknown"):
                yield f"{kind} channels: {_some(names)}"
        if seen.silent:
            yield f"only the noise of the converter, so perhaps unplugged: {_some(seen.silent)}"
        for name, fault in list(seen.out_of_step.items())[:_MOST_NAMED]:
            yield f"receiver {name} {fault}: check its clock"
        if seen.done_ns and seen.coverage_lately < _LEAST_COVERAGE:
            yield f"only {seen.coverage_lately:.0%} of the samples arrive"

    def _of_the_work(self) -> Iterator[str]:
        processor, pipeline = self.monitoring.processor, self.monitoring.processor.pipeline
        if pipeline.is_shedding:
            yield "behind the digitizer, and shedding ensemble passes"
        if self._lately("failures", processor.recovery.failures):
            yield f"processing failed {processor.recovery.failures} times: see the log"
        if self._lately("lost", processor.archive.lost_bytes + self.monitoring.intake.overrun_bytes):
            yield "samples were lost before they could be processed"
        if self._lately("unwritten", processor.waveforms.unwritten):
            yield f"the waveforms of {processor.waveforms.unwritten} events were not kept"
        yield from pipeline.pickers.fallbacks
        yield from pipeline.locator.site.conflicts if pipeline.locator else ()
        errors = {
            "archive": processor.archive.error,
            "catalogue": processor.catalogue.error,
            "strong motion": processor.motions.catalogue.error,
        }
        yield from (f"{name}: {error}" for name, error in errors.items() if error)
        recoveries = processor.catalogue.recovery, processor.motions.catalogue.recovery
        yield from filter(None, [self.signal.catalogue_doubt, *recoveries])

    def _of_the_broker(self) -> Iterator[str]:
        if contested := self.connection.contested or self.signal.connection.contested:
            yield contested
        if error := self.connection.error or self.signal.connection.error:
            yield f"broker: {error}"
        refusals = {name: its.refusal for name, its in self.publishers.items()} | {"the light": self.signal.refusal}
        yield from (f"the broker refuses {name}: {refusal}" for name, refusal in refusals.items() if refusal)
        if self._lately("trimmed", sum(its.trimmed for its in self.publishers.values())):
            yield "the broker's limit on a message's size is too small: events go with only some of their picks"

    def status(self) -> Row:
        """The payload of the status topic."""
        intake, processor, doubts = self.monitoring.intake, self.monitoring.processor, self.monitoring.doubts()
        seen, pickers, frames = processor.snapshot, processor.pipeline.pickers, dict(processor.snapshot.frames)
        problems = [
            *(doubt.text for doubt in doubts),
            *self._of_the_line(),
            *self._of_the_work(),
            *self._of_the_broker(),
        ]
        motions = processor.motions.catalogue
        blind = any(doubt.blind for doubt in doubts)
        silent_s = time.monotonic() - intake.heard_at if intake.heard_at else math.inf
        return self.labels | {
            "state": "blind" if blind else "degraded" if problems else "ok",
            "problems": problems,
            "light": self.signal.light,
            "time": iso(time.time_ns()),
            "data_time": iso(seen.done_ns) if seen.done_ns else None,
            "lag_s": round(self.monitoring.lag_s, 2),
            "coverage": seen.coverage if silent_s < SILENT_S + processor.pipeline.aligner.frame_s else 0.0,
            "receivers": seen.receivers,
            "detectable_mw": None if blind else seen.detectable_mw,
            "noise_m_s": seen.noise_m_s,
            "noise_counts": seen.noise_counts,
            "channels": seen.channels,
            "clock": {
                "offset_s": None if intake.clocks.offset_s is None else round(intake.clocks.offset_s, 2),
                "steps": frames.pop("clock_steps"),
                "last_step_s": frames.pop("last_step_s"),
            },
            "frames": {"received": frames.pop("frames"), **frames},
            "ports": [
                {
                    "name": p.name,
                    "open": not p.error,
                    "bytes": p.bytes,
                    "reopened": max(p.reopened, 0),
                    "bad_frames": w.bad_frames,
                    "missed_frames": w.missed_frames,
                    "skipped_bytes": w.skipped_bytes,
                }
                for p, w in zip(intake.ports, intake.wires, strict=True)
            ],
            "disk": {
                "free_bytes": shutil.disk_usage(self.state).free,
                "archive_bytes": processor.archive.size_bytes,
                "lost_bytes": processor.archive.lost_bytes + intake.overrun_bytes,
            },
            "catalogue": processor.catalogue.name,
            "last_sequence": processor.catalogue.last_sequence,
            "outbox": processor.catalogue.backlog(),
            "motions": {"catalogue": motions.name, "last_sequence": motions.last_sequence - motions.backlog()},
            "mqtt": self.connection.protocol if self.connection.connected else None,
            "backend": pickers.backend,
            "model_version": pickers.version,
        }
