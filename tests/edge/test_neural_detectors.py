"""The scan with a neural detector, whose network is here a script."""

from dataclasses import replace

import numpy as np
import pytest

from calibration.synthetics.surface_arrays import SurfaceJob, shot
from calibration.synthetics.surface_sites import SurfacePlan
from calibration.traveltimes.cache import site_tables
from edge.inference.backend import Graph
from edge.processing.context import ProcessingContext
from edge.processing.detection.neural.beams import Beamformer
from edge.processing.detection.neural.networks import NeuralDetector
from edge.processing.detection.neural.outputs import scaled_arrivals, scaled_positions
from edge.processing.detection.neural.view import COLUMNS, ArrayView
from edge.processing.location.neural.outputs import gaussians
from edge.streaming.results import events_in
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.frames import NS

PLAN = SurfacePlan(receivers=100, vehicles_per_hour=0, pumps=0)
WEST_M = np.array([-430.0, 140.0, 2000.0])
EAST_M = np.array([440.0, -160.0, 2050.0])
ASIDE_M = np.array([12.0, -9.0, 15.0])  # from a source to where the script puts it


class Script(Graph):
    """Reports a point in every window in which the beams of its focus are loud anywhere near the core."""

    def __init__(self, name, view, points_m):
        self.name, self.view, self.points_m = name, view, points_m
        self.reports = 0

    def run(self, inputs):
        view = self.view
        queries = np.zeros((5, 5), np.float32)
        for query, point_m in zip(queries, self.points_m, strict=False):
            focus = np.linalg.norm(view.foci_m - point_m, axis=1).argmin()
            loudness = inputs["gather"][0, :, focus].mean(axis=0)
            arrival = (loudness.argmax() + 0.5 - COLUMNS / 2) * view.column
            if loudness.max() > 1.1 and abs(arrival) < view.core:
                query[:] = [0.9, *scaled_positions(view, point_m), scaled_arrivals(view, arrival)]
        self.reports += int(queries[:, 0].any())
        if self.name == "detr":
            return queries[None]
        return queries[0, 0] * gaussians(queries[:1, 1:4], (24, 48, 48), 1.0)


def scripted(job, pickers, name, points_m):
    context = ProcessingContext.at_site(job.site, site_tables(job.site), pickers)
    geometry = context.stack.geometry
    view = ArrayView.of_stack(geometry)
    beamformer = Beamformer(view, geometry.tables, geometry.grid_hz)
    detector = NeuralDetector(name, view, beamformer, Script(name, view, points_m), 0.5, 400 * np.eye(3))
    return replace(context, neural_detector=detector)


def job_of(*sources, seconds):
    job = SurfaceJob(PLAN, seconds)
    for time_s, position_m in sources:
        job.add(shot(time_s, position_m, p_snr_db=0))
    return job


@pytest.mark.parametrize("name", ["qnet", "detr"])
def test_each_event_is_given_once_at_the_networks_own_position(pickers, name):
    job = job_of(*[(5 + 1.52 * number, WEST_M) for number in range(8)], seconds=20)  # at every part of a window
    context = scripted(job, pickers, name, [WEST_M + ASIDE_M])
    events = StreamingPipeline(context).events(job.frames())

    assert context.neural_detector.graph.reports > len(job.events)  # some were seen by two windows
    assert [event.locator for event in events] == [name] * len(job.events)
    for true, event in zip(job.events, events, strict=True):
        assert event.position_m == pytest.approx(WEST_M + ASIDE_M, abs=2)
        assert abs(event.time_ns - true.time_ns) < 0.02 * NS
        assert event.size.mw == pytest.approx(true.mw, abs=0.4)
        assert np.diag(event.covariance_m2).min() > 400


def test_the_transformer_gives_two_events_of_one_window_and_no_query_twice(pickers):
    job = job_of((5.0, WEST_M), (5.0, EAST_M), seconds=9)
    context = scripted(job, pickers, "detr", [WEST_M, EAST_M, WEST_M + ASIDE_M])
    events = StreamingPipeline(context).events(job.frames())
    assert np.array(sorted(event.position_m for event in events)) == pytest.approx(np.array([WEST_M, EAST_M]), abs=0.1)


def test_the_events_do_not_depend_on_the_frames_or_on_a_peek(pickers):
    job = job_of((5.0, WEST_M), (7.3, EAST_M), seconds=11)
    context = scripted(job, pickers, "detr", [WEST_M, EAST_M])
    whole = StreamingPipeline(context).events(job.frames(10**6))

    pipeline = StreamingPipeline(context)
    frames = list(job.frames(173))
    middle = len(frames) * 3 // 5
    results = list(pipeline.feed(frames[:middle]))
    assert list(events_in(pipeline.peek()))
    results += [*pipeline.feed(frames[middle:]), *pipeline.finish()]
    assert len(whole) == 2
    assert list(events_in(results)) == whole
