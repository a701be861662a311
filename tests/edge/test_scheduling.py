"""Queues, threads and worker processes, none of which may change an event."""

import os
import signal
from contextlib import closing

import numpy as np
import pytest

from calibration.traveltimes.cache import site_tables
from edge.catalogue.rows import event_row
from edge.processing.context import ProcessingContext
from edge.streaming.copying import copy_state
from edge.streaming.process_pool import ProcessPool
from edge.streaming.results import events_in
from edge.streaming.scheduler import StreamingPipeline
from edge.streaming.shared_memory import Slot
from firmware_bridge.errors import ModelError
from tests.support.network import until
from tests.support.scenes import pipeline_of, run

forks = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


def overlapped(stage, pipeline):
    frames = list(stage.simulation.frames(200))
    batches = (frames[first : first + 50] for first in range(0, len(frames), 50))
    return [event_row(event) for event in events_in(pipeline.process(batches))]


@pytest.mark.parametrize("cores", [1, 4])
def test_the_number_of_cores_changes_no_event(stage, pickers, monkeypatch, cores):
    monkeypatch.setenv("OMP_NUM_THREADS", str(cores))
    assert overlapped(stage, pipeline_of(stage.simulation.site, pickers)) == stage.rows


@forks
@pytest.mark.parametrize("is_killed", [False, True])
def test_overlapping_steps_on_other_processes_changes_no_event(stage, pickers, is_killed):
    site = stage.simulation.site
    context = ProcessingContext.at_site(site, site_tables(site), pickers)
    with closing(ProcessPool([pickers.scanner, *pickers.members, context.characteriser], 1)) as pool:
        if is_killed:
            os.kill(pool.pids[0], signal.SIGKILL)
        assert overlapped(stage, StreamingPipeline(context, executor=pool)) == stage.rows


@forks
def test_an_error_on_another_process_reaches_the_caller(pickers):
    calls = [(pickers.scanner, {"traces": np.zeros((1, 3, 5), np.float32)})] * 3
    with closing(ProcessPool([pickers.scanner], 1)) as pool, pytest.raises(ModelError, match="cannot be run"):
        pool.submit(calls, is_urgent=False).results()


class Sum:
    """A step that says where it ran."""

    def run(self, values):
        return values.sum(), os.getpid()


@forks
@pytest.mark.parametrize(("count", "fits"), [(10, True), (1000, False)])
def test_a_step_runs_on_another_process_if_its_input_fits(monkeypatch, count, fits):
    monkeypatch.setattr("edge.streaming.process_pool._STEP_SLOT_BYTES", 1000)
    view = np.arange(2.0 * count)[::2]
    step = Sum()
    with closing(ProcessPool([step], 1)) as pool:
        pending = pool.submit([(step, view)], is_urgent=True)
        until(lambda: not pending.is_on_other_process)
        assert pending.results() == [(count * (count - 1), pool.pids[0] if fits else os.getpid())]


@pytest.mark.parametrize(("size", "fits"), [(1 << 20, True), (400_100, False), (100_000, False), (16, False)])
def test_a_slot_shares_large_arrays_whole_or_not_at_all(size, fits):
    large = np.arange(100_000.0).reshape(2, -1)[:, ::2]
    value = {"large": large, "small": np.ones(300, bool), "text": "x" * 500}
    slot = Slot(size)
    assert slot.write_shared(value) == fits
    if fits:
        np.testing.assert_equal(slot.read(), value)
    slot.write(value)
    copy = slot.read()
    slot.write_shared(np.zeros(50_000))
    np.testing.assert_equal(copy, value if fits else None)


def test_a_copy_and_its_original_go_on_to_the_same_events_and_share_the_context(stage, pickers):
    frames = list(stage.simulation.frames(200))
    half = len(frames) // 2
    original = pipeline_of(stage.simulation.site, pickers, patience_s=2.0)
    before = [event_row(event) for event in events_in(original.feed(frames[:half]))]
    copy = copy_state(original, original.context)
    assert copy.context is original.context and copy.locator is original.locator
    assert before + run(copy, frames[half:]) == stage.rows
    assert before + run(original, frames[half:]) == stage.rows
