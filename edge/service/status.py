"""The payload of the status topic."""

import math
import shutil
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from edge.catalogue.rows import Row
from edge.service.light.publishing import LightPublisher
from edge.service.monitoring import MonitoringHealth
from edge.service.mqtt.connection import Connection
from edge.service.mqtt.publisher import Publisher, encode
from edge.service.text import MOST_NAMES, first_names
from firmware_bridge.frames import iso

_LEAST_COVERAGE = 0.98  # the share of the samples that must arrive
_REPORTED_FOR_S = 15.0  # after a passing fault
_SHEDDING_REPORTED_FOR_S = 1.0  # since a box that sheds just enough does so on and off
# What a status that is too large for the broker loses first, and what is left of it if that is not enough.
_KEYS_BY_RECEIVER = ("noise_m_s", "noise_counts", "channels")
_ESSENTIAL_KEYS = (
    "site",
    "box",
    "instance",
    "state",
    "problems",
    "light",
    "time",
    "catalogue",
    "last_sequence",
    "outbox",
)


def trimmed_status(status: Row, most_bytes: float) -> Row:
    """As much of a status as fits in a payload."""
    for key in _KEYS_BY_RECEIVER:
        if len(encode(status)) <= most_bytes:
            return status
        status = {name: value for name, value in status.items() if name != key} | {"trimmed": True}
    if len(encode(status)) > most_bytes:
        status = {key: status[key] for key in _ESSENTIAL_KEYS} | {"trimmed": True}
    while len(encode(status)) > most_bytes and len(status["problems"]) > 1:
        status["problems"] = status["problems"][:-1]
    return status


class _Counter(NamedTuple):
    """A count of faults, as it was last seen."""

    value: float = 0
    grew_at: float = -math.inf  # monotonic


@dataclass
class StatusReporter:
    """Builds the status from the parts of a box. It only reads them."""

    labels: Row
    state: Path
    monitoring: MonitoringHealth
    light: LightPublisher
    connection: Connection
    publishers: dict[str, Publisher]  # by what they publish
    _counters: dict[str, _Counter] = field(default_factory=dict)

    def status(self) -> Row:
        """The status as it is now."""
        intake = self.monitoring.intake
        processor = self.monitoring.processor
        faults = self.monitoring.faults()
        snapshot = processor.snapshot
        pickers = processor.pipeline.pickers
        motions = processor.motions.catalogue
        frames = dict(snapshot.frames)
        offset_s = intake.clocks.offset_s

        problems = [fault.text for fault in faults]
        problems += self._input_problems()
        problems += self._processing_problems()
        problems += self._broker_problems()
        can_detect = not any(fault.prevents_detection for fault in faults)
        working_state = "degraded" if problems else "ok"
        return self.labels | {
            "state": working_state if can_detect else "blind",
            "problems": problems,
            "light": self.light.colour,
            "time": iso(time.time_ns()),
            "data_time": iso(snapshot.done_ns) if snapshot.done_ns else None,
            "lag_s": round(self.monitoring.lag_s, 2),
            "coverage": snapshot.coverage if self.monitoring.are_frames_arriving else 0.0,
            "receivers": snapshot.receivers,
            "detectable_mw": snapshot.detectable_mw if can_detect else None,
            "noise_m_s": snapshot.noise_m_s,
            "noise_counts": snapshot.noise_counts,
            "channels": snapshot.channels,
            "clock": {
                "offset_s": None if offset_s is None else round(offset_s, 2),
                "steps": frames.pop("clock_steps"),
                "last_step_s": frames.pop("last_step_s"),
            },
            "frames": {"received": frames.pop("frames"), **frames},
            "ports": self._ports(),
            "disk": {
                "free_bytes": shutil.disk_usage(self.state).free,
                "archive_bytes": processor.archive.size_bytes,
                "lost_bytes": self._lost_bytes(),
            },
            "catalogue": processor.catalogue.name,
            "last_sequence": processor.catalogue.last_sequence,
            "outbox": processor.catalogue.backlog(),
            "motions": {"catalogue": motions.name, "last_sequence": motions.last_sequence - motions.backlog()},
            "mqtt": self.connection.protocol if self.connection.connected else None,
            "backend": pickers.backend,
            "model_version": pickers.version,
        }

    def _ports(self) -> list[Row]:
        intake = self.monitoring.intake
        return [
            {
                "name": port.name,
                "open": not port.error,
                "bytes": port.bytes,
                "reopened": max(port.reopened, 0),
                "bad_frames": wire.bad_frames,
                "missed_frames": wire.missed_frames,
                "skipped_bytes": wire.skipped_bytes,
            }
            for port, wire in zip(intake.ports, intake.wires, strict=True)
        ]

    def _lost_bytes(self) -> int:
        return self.monitoring.processor.archive.lost_bytes + self.monitoring.intake.overrun_bytes

    def _has_grown_recently(self, name: str, count: float, age_s: float = 0.0) -> bool:
        """Whether a count of faults has grown recently enough to be reported.

        Args:
            name: of the count.
            count: its present value.
            age_s: how old the fault may be when the count grows.
        """
        before = self._counters.get(name, _Counter())
        grew_at = time.monotonic() - age_s if count > before.value else before.grew_at
        self._counters[name] = _Counter(count, grew_at)
        return time.monotonic() - grew_at < _REPORTED_FOR_S

    def _input_problems(self) -> Iterator[str]:
        """Of the ports, the clocks and the channels."""
        intake = self.monitoring.intake
        snapshot = self.monitoring.processor.snapshot
        yield from (f"port {port.name}: {port.error}" for port in intake.ports if port.error)
        for port, wire in zip(intake.ports, intake.wires, strict=True):
            if port.missing_stations:
                yield f"port {port.name}: the server has no data of {first_names(list(port.missing_stations))}"
            if self._has_grown_recently(f"refused on {port.name}", wire.refused_frames):
                yield f"port {port.name}: {wire.refusal}"

        yield from intake.clocks.faults()
        # A box that catches up meets a step long after it happened.
        if self._has_grown_recently("steps", snapshot.frames["clock_steps"], self.monitoring.lag_s):
            yield f"the digitizer's clock stepped by {snapshot.frames['last_step_s']:+g} s, or so much was lost"

        for kind, names in snapshot.channels.items():
            if names and (snapshot.done_ns or kind == "unknown"):
                count = f" ({len(names)} in all)" if len(names) > MOST_NAMES else ""
                yield f"{kind} channels: {first_names(names)}{count}"
        if snapshot.silent:
            yield f"only the noise of the converter, so perhaps unplugged: {first_names(snapshot.silent)}"
        for name, fault in list(snapshot.out_of_step.items())[:MOST_NAMES]:
            yield f"receiver {name} {fault}: check its clock"
        if snapshot.done_ns and snapshot.recent_coverage < _LEAST_COVERAGE:
            yield f"only {snapshot.recent_coverage:.0%} of the samples arrive"

    def _processing_problems(self) -> Iterator[str]:
        """Of the pipeline and the stores."""
        processor = self.monitoring.processor
        pipeline = processor.pipeline
        if time.monotonic() - processor.shed_at < _SHEDDING_REPORTED_FOR_S:
            yield f"behind the digitizer, and shedding ensemble passes: {processor.cause_of_delay}"
        if self._has_grown_recently("left out", pipeline.left_out):
            yield f"{pipeline.left_out} faint candidates have been left out to keep up; process the archive for them"
        if self._has_grown_recently("failures", processor.recovery.failures):
            yield f"processing failed {processor.recovery.failures} times: see the log"
        if self._has_grown_recently("lost", self._lost_bytes()):
            yield "samples were lost before they could be processed"
        if self._has_grown_recently("unwritten", processor.waveforms.unwritten):
            yield f"the waveforms of {processor.waveforms.unwritten} events were not kept"
        yield from pipeline.pickers.fallbacks
        yield from processor.site.conflicts

        errors = {
            "archive": processor.archive.error,
            "catalogue": processor.catalogue.error,
            "strong motion": processor.motions.catalogue.error,
        }
        yield from (f"{store}: {error}" for store, error in errors.items() if error)
        damage = [self.light.catalogue_fault, processor.catalogue.recovery, processor.motions.catalogue.recovery]
        yield from filter(None, damage)

    def _broker_problems(self) -> Iterator[str]:
        """Of the box's two connections."""
        if conflict := self.connection.name_conflict or self.light.connection.name_conflict:
            yield conflict
        if error := self.connection.error or self.light.connection.error:
            yield f"broker: {error}"

        refusals = {name: publisher.refusal for name, publisher in self.publishers.items()}
        refusals["the light"] = self.light.refusal
        yield from (f"the broker refuses {name}: {refusal}" for name, refusal in refusals.items() if refusal)
        trimmed = sum(publisher.trimmed for publisher in self.publishers.values())
        if self._has_grown_recently("trimmed", trimmed):
            yield "the broker's limit on a message's size is too small: events go with only some of their picks"
