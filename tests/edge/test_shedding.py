"""A box that is behind sheds its faintest work, and says why it is behind."""

import time
from types import SimpleNamespace

import numpy as np
import pytest

from edge.processing.strong_motion.reconciliation import Searching
from edge.service.load import Load
from edge.service.status import StatusReporter
from edge.streaming.results import ProcessedBlock, events_in
from firmware_bridge.frames import NS, cut_frames
from tests.edge.test_swarms import SITE
from tests.support.clock import StoppedClock
from tests.support.inside import inside
from tests.support.scenes import pipeline_of, quake, simulate

BLOCK = ProcessedBlock(0, NS // 4, 1.0)
SHED_FROM_S = 3.0


@pytest.fixture(scope="module")
def flood():
    """Faint and less faint events take turns. The last reaches amber."""
    times_s = np.arange(0.6, 6.0, 0.25)
    quakes = [quake(t, mw=(-1.5, -1.25)[i % 2]) for i, t in enumerate(times_s)]
    return simulate([*quakes, quake(6.6, mw=0.2, corner_hz=120)], 8, SITE)


def part(simulation, first_s, last_s):
    return cut_frames(simulation.frames(200), *(simulation.start_ns + round(s * NS) for s in (first_s, last_s)))


def events_while_shedding(simulation, pickers, share):
    pipeline = pipeline_of(SITE, pickers, patience_s=2.0)
    list(pipeline.feed(part(simulation, 0, SHED_FROM_S)))
    pipeline.steps.shed_share = share
    events = events_in(pipeline.feed(part(simulation, SHED_FROM_S, 8)))
    return [event for event in events if event.time_ns > simulation.start_ns + (SHED_FROM_S + 0.5) * NS]


def test_the_faintest_candidates_are_shed_first(flood, pickers):
    small = [event for event in events_while_shedding(flood, pickers, 0.5) if event.mw < -0.5]
    fainter = sum(event.mw < -1.35 for event in small)
    assert fainter <= 3 < len(small) - fainter  # there are five of each
    assert all("shed" in event.flags for event in small)


def test_an_event_at_a_threshold_is_never_shed(flood, pickers):
    events = events_while_shedding(flood, pickers, 1.0)
    assert [round(event.mw) for event in events] == [0]


def test_the_status_says_that_a_swarm_is_shed(tmp_path, flood, pickers, monkeypatch):
    with inside(tmp_path, SITE, pickers) as box:
        box.play(part(flood, 0, SHED_FROM_S))
        box.processor.load.note_arrival(10**12, time.monotonic())  # these frames are never done
        StoppedClock(monkeypatch).advance(60)
        box.play(part(flood, SHED_FROM_S, 5))
        light = SimpleNamespace(catalogue_fault=None)
        problems = list(StatusReporter({}, tmp_path, box.monitoring, light, None, {})._processing_problems())
        assert "behind the digitizer: a swarm" in box.monitoring._check_delay()
        assert any("shedding ensemble passes: a swarm" in problem for problem in problems)
        assert any("faint candidates have been left out" in problem for problem in problems)


@pytest.mark.parametrize(("block_takes_s", "shares"), [(0.2, [0, 0, 0, 0]), (0.45, [0, 0.625, 1, 1])])
def test_shedding_begins_within_a_second_but_not_for_a_long_frame(monkeypatch, block_takes_s, shares):
    clock, load = StoppedClock(monkeypatch), Load()
    load.note_arrival(1, time.monotonic())

    def blocks():
        for _ in shares:
            clock.advance(block_takes_s)
            yield BLOCK

    assert [load.shed_share for _ in load.measured(blocks())] == pytest.approx(shares, abs=1e-6)
    load.note_done(1)
    assert load.shed_share == 0


@pytest.mark.parametrize(("block_takes_s", "share"), [(0.1, 0), (0.25, 1)])
def test_a_backlog_is_shed_only_if_the_box_does_not_catch_up(monkeypatch, block_takes_s, share):
    clock, load = StoppedClock(monkeypatch), Load()
    load.note_arrival(1, time.monotonic())
    for _ in load.measured([BLOCK] * 20):
        clock.advance(block_takes_s)
    assert load.shed_share == share


@pytest.mark.parametrize(("block_s", "is_behind"), [(0.256, True), (1.5, False)])
def test_a_box_is_not_called_behind_for_working_less_long_than_a_block_lasts(monkeypatch, block_s, is_behind):
    clock, load = StoppedClock(monkeypatch), Load()
    list(load.measured([ProcessedBlock(0, round(block_s * NS), 1.0)]))
    load.note_arrival(1, time.monotonic())
    clock.advance(1.0)
    assert load.is_behind == is_behind
    clock.advance(1.0)
    assert load.is_behind


def test_a_long_search_is_not_blamed_on_the_channels(tmp_path, flood, pickers, monkeypatch):
    with inside(tmp_path, SITE, pickers) as box:
        box.play(part(flood, 0, 0.5))
    clock, processor, said = StoppedClock(monkeypatch), box.processor, []

    def search():
        yield Searching(0.5)
        clock.advance(15)
        said.append(box.monitoring._check_processing())

    monkeypatch.setattr(processor.pipeline, "feed", lambda _: search())
    processor._feed([])
    processor.heartbeat_at = processor.networks_checked_at = time.monotonic()
    said.append(box.monitoring._check_processing())
    assert all("strong motion" in text for text in said)

    clock.advance(60)
    processor.heartbeat_at = processor.networks_checked_at = time.monotonic()
    assert "check their names" in box.monitoring._check_processing()
