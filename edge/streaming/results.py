"""What a streaming pipeline gives for its frames."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from edge.catalogue.records import Event, Motion
from edge.processing.detection.classification.confidence import Detection
from edge.processing.strong_motion.reconciliation import Searching
from edge.processing.waveforms.traces import Traces


@dataclass(frozen=True)
class ProcessedBlock:
    """A block that has been through all steps. Times are from 1970."""

    start_ns: int
    end_ns: int
    coverage: float  # the share of its samples that were usable


@dataclass(frozen=True)
class CharacterisedDetection:
    """An event before reconciliation, with what it was made from. Training and calibration use these."""

    event: Event
    detection: Detection
    traces: Traces  # in which the detection's picks lie


# Act on each result before asking for the next: a `Motion` may be followed by a search that is slow, or that fails.
Result = Event | Motion | Searching | ProcessedBlock | CharacterisedDetection


def events_in(results: Iterable[Result]) -> Iterator[Event]:
    """Only the events for the catalogue."""
    return (result for result in results if isinstance(result, Event))
