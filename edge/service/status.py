"""The box's account of itself."""

import shutil
import time
from dataclasses import dataclass, field
from pathlib import Path

from edge.rows import Row
from edge.service.intake import Intake
from edge.service.mqtt.connection import Connection
from edge.service.mqtt.publisher import Publisher
from edge.service.processor import SHED_AFTER_S, Processor
from edge.stages.conditioning.health import FEWEST_RECEIVERS
from firmware_bridge.frames import NS, iso

SILENT_S = 5.0  # with no frame for this long the box is blind
STUCK_S = 60.0
_LEAST_COVERAGE = 0.98


@dataclass
class Reporter:
    """Builds the status from the parts of a box. It only reads them."""

    labels: Row
    state: Path
    intake: Intake
    processor: Processor
    connection: Connection
    publisher: Publisher
    motion_publisher: Publisher
    _progress: tuple[int | None, float] = field(default_factory=lambda: (None, time.monotonic()))

    def blindness(self) -> str | None:
        """Why no event could be found just now, if that is so."""
        now, intake, seen = time.monotonic(), self.intake, self.processor.snapshot
        if seen["done_ns"] != self._progress[0]:
            self._progress = seen["done_ns"], now
        if intake.heard_at is None or now - intake.heard_at > SILENT_S + self.processor.pipeline.aligner.frame_s:
            if any(wire.skipped_bytes for wire in intake.wires) and intake.heard_at is None:
                return "bytes arrive but no frames: check the baud rate and the wire format"
            return "no frames are arriving"
        if now - self.processor.beat_at > STUCK_S:
            return "processing is stuck"
        if seen["done_ns"] is None or now - self._progress[1] > 3 * SILENT_S + self.processor.pipeline.block_s:
            return (
                "no usable samples yet"
                if seen["done_ns"] is None
                else "frames arrive but none is usable: check their names and times"
            )
        if seen["receivers"] < FEWEST_RECEIVERS:
            return f"{seen['receivers']} receivers are working, and a location needs {FEWEST_RECEIVERS}"
        return None

    def _troubles(self) -> list[str]:
        seen, processor = self.processor.snapshot, self.processor
        checks = [
            *((port.error, f"port {port.name}: {port.error}") for port in self.intake.ports),
            *(
                (names, f"{kind} channels: {', '.join(names[:8])}{' ...' * (len(names) > 8)}")
                for kind, names in seen["channels"].items()
                if seen["done_ns"] or kind == "unknown"
            ),
            (
                seen["done_ns"] and seen["coverage"] < _LEAST_COVERAGE,
                f"only {seen['coverage']:.0%} of the samples arrive",
            ),
            (
                processor.lag_s > SHED_AFTER_S or processor.pipeline.shedding,
                "behind the digitizer, and shedding ensemble passes",
            ),
            (processor.failures, f"processing failed {processor.failures} times: see the log"),
            (
                self.processor.archive.lost_bytes + self.intake.overrun_bytes,
                "samples were lost before they could be processed",
            ),
            *((reason, reason) for reason in processor.pipeline.pickers.fallbacks),
            (self.processor.archive.error, f"archive: {self.processor.archive.error}"),
            (processor.waveforms.unwritten, f"the waveforms of {processor.waveforms.unwritten} events were not kept"),
            (self.processor.catalogue.error, f"catalogue: {self.processor.catalogue.error}"),
            (self.processor.catalogue.recovery, self.processor.catalogue.recovery),
            (self.connection.error, f"broker: {self.connection.error}"),
            (self.publisher.refusal, f"the broker refuses events: {self.publisher.refusal}"),
            (self.motion_publisher.refusal, f"the broker refuses strong motion: {self.motion_publisher.refusal}"),
            (processor.motions.catalogue.error, f"strong motion: {processor.motions.catalogue.error}"),
        ]
        return [str(text) for wrong, text in checks if wrong]

    def status(self) -> Row:
        """The payload of the status topic."""
        seen, intake, pickers = self.processor.snapshot, self.intake, self.processor.pipeline.pickers
        blind, troubles, frames = self.blindness(), self._troubles(), dict(seen["frames"])
        heard = intake.heard_at is not None and intake.newest_ns is not None
        return self.labels | {
            "state": "blind" if blind else "degraded" if troubles else "ok",
            "problems": ([blind] if blind else []) + troubles,
            "time": iso(time.time_ns()),
            "data_time": iso(seen["done_ns"]) if seen["done_ns"] else None,
            "lag_s": round(self.processor.lag_s, 2),
            "coverage": seen["coverage"] if heard and time.monotonic() - (intake.heard_at or 0) <= SILENT_S else 0.0,
            "receivers": seen["receivers"],
            "channels": seen["channels"],
            "clock": {
                "offset_s": (
                    round(
                        ((intake.newest_ns or 0) - time.time_ns()) / NS + time.monotonic() - (intake.heard_at or 0), 2
                    )
                    if heard
                    else None
                ),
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
                "archive_bytes": self.processor.archive.size_bytes,
                "lost_bytes": self.processor.archive.lost_bytes + intake.overrun_bytes,
            },
            "catalogue": self.processor.catalogue.name,
            "last_sequence": self.processor.catalogue.last_sequence,
            "outbox": self.processor.catalogue.backlog(),
            "mqtt": self.connection.protocol if self.connection.connected else None,
            "backend": pickers.backend,
            "model_version": pickers.version,
        }
