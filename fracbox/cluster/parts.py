"""Splitting a recording into parts, and into runs of neighbouring parts.

A worker takes a run in one pass, so that it needs only one lead-in for all its parts.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from edge.catalogue.records import Event, Motion
from edge.catalogue.rows import Row, event_row, motion_row
from edge.processing.detection.volume import history
from edge.processing.location.neighbours import MEMORY_SAMPLES
from edge.processing.strong_motion.trigger import crossing_s
from edge.service.store.coverage import Coverage
from edge.site.boxes import corners
from edge.streaming.results import ProcessedBlock, Result
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS

_PARTS_IN_LEAD = 16  # so that an interrupted run loses little beside its lead-in
_MOST_PARTS = 2000  # of one recording; each is a file
_BLOCKS_AT_ONCE = 12  # that are fed to the pipeline, so that each step has a run of them
Contents = dict[str, list[Any]]  # the "events", "motions" and "coverage" that begin in a part, ready for JSON
Part = tuple[int, Contents]  # with its number


@dataclass(frozen=True)
class Partition:
    """Parts of equal length, numbered from 1970."""

    part_ns: int
    lead_ns: int  # after which a pipeline remembers all that one which began earlier would
    settling_ns: int  # after an event's origin, by when it has been given unless a regional search is open

    @classmethod
    def of(cls, pipeline: StreamingPipeline, recording: Recording) -> "Partition":
        """The partition that suits a site's pipeline and the length of a recording."""
        assert pipeline.locator
        site = pipeline.locator.site
        sample_s = 1 / pipeline.array.rate_hz
        history_s = history(pipeline.context.associator) * sample_s
        travel_s = float(pipeline.locator.tables.times(corners(site.region_m)).max())
        settling_ns = round((travel_s + crossing_s(site) + history_s) * NS)

        # The oldest event that is remembered must itself have been picked with the noise known.
        memory_s = (MEMORY_SAMPLES + pipeline.memory) * sample_s
        warm_up_s = pipeline.warm_up_blocks * pipeline.block_s + travel_s
        lead_ns = round(max(memory_s, warm_up_s) * NS)

        span_ns = recording.end_ns - recording.start_ns
        part_ns = max(lead_ns // _PARTS_IN_LEAD, span_ns // _MOST_PARTS)
        return cls(part_ns, lead_ns, settling_ns)

    def numbers(self, recording: Recording) -> list[int]:
        """Of the parts that may hold an event. An origin can precede the first sample."""
        numbers: set[int] = set()
        for start_ns, end_ns in recording.spans_ns():
            first = (start_ns - self.settling_ns) // self.part_ns
            last = end_ns // self.part_ns
            numbers.update(range(first, last + 1))
        return sorted(numbers)

    def runs(self, recording: Recording, numbers: list[int], count: int) -> list["Run"]:
        """Runs of about equal work.

        Args:
            recording: the whole of it.
            numbers: of the parts to do, in order.
            count: how many runs. There is one more wherever skipping finished parts saves more than a lead-in.
        """
        lead_parts = self.lead_ns // self.part_ns
        breaks = {0, len(numbers)}  # indices into `numbers`
        for index, (before, number) in enumerate(pairwise(numbers), start=1):
            if number - before > lead_parts:
                breaks.add(index)
        # The first run has no lead-in to work through, so it gets that much more.
        head_start = min(lead_parts, len(numbers) // (2 * count))
        even_breaks = np.linspace(head_start, len(numbers), count + 1)[1:-1]
        breaks.update(even_breaks.round().astype(int).tolist())

        runs = []
        for first, stop in pairwise(sorted(breaks)):
            start_ns = numbers[first] * self.part_ns
            end_ns = (numbers[stop - 1] + 1) * self.part_ns
            with_margins = recording.between(start_ns - self.lead_ns, end_ns + self.lead_ns)
            runs.append(Run(self, with_margins, numbers[first:stop]))
        return runs


class _OpenParts:
    """Sorts a pipeline's results into the parts in which they begin."""

    def __init__(self, part_ns: int, numbers: list[int]) -> None:
        self.numbers = numbers[::-1]  # of the parts that have not been closed, the next one last
        self._part_ns = part_ns
        self._events: dict[int, list[Row]] = defaultdict(list)
        self._motions: dict[int, dict[str, Row]] = defaultdict(dict)  # the last version of each, by its id
        self._coverage: dict[int, Coverage] = defaultdict(Coverage)

    def add(self, results: Iterable[Result]) -> None:
        for result in results:
            if isinstance(result, Event):
                self._events[result.time_ns // self._part_ns].append(event_row(result))
            elif isinstance(result, Motion):
                self._motions[result.start_ns // self._part_ns][result.motion_id] = motion_row(result)
            elif isinstance(result, ProcessedBlock):
                self._coverage[result.start_ns // self._part_ns].add(result.start_ns, result.end_ns, result.coverage)

    def close(self, before_ns: float) -> Iterator[Part]:
        """The parts that end by a time."""
        while self.numbers and (self.numbers[-1] + 1) * self._part_ns <= before_ns:
            number = self.numbers.pop()
            contents: Contents = {
                "events": self._events.pop(number, []),
                "motions": list(self._motions.pop(number, {}).values()),
                "coverage": self._coverage.pop(number, Coverage()).stretches,
            }
            yield number, contents


@dataclass(frozen=True)
class Run:
    """Parts that one pipeline works through."""

    partition: Partition
    recording: Recording  # with a lead-in before them, and as much after
    numbers: list[int]

    def parts(self, pipeline: StreamingPipeline) -> Iterator[Part]:
        """Each part as soon as it is settled, from a fresh pipeline. The recording is read no further than needed."""
        open_parts = _OpenParts(self.partition.part_ns, self.numbers)
        batch_ns = round(_BLOCKS_AT_ONCE * pipeline.block_s * NS)
        for frames in self.recording.batches(batch_ns):
            open_parts.add(pipeline.feed(frames))
            if pipeline.steps.is_settled:
                yield from open_parts.close((pipeline.done_ns or 0) - self.partition.settling_ns)
            if not open_parts.numbers:
                return
        open_parts.add(pipeline.finish())
        yield from open_parts.close(math.inf)
