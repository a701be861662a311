"""Small simulated sites and recordings."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from calibration.sitefile.save import save_site
from calibration.synthetics.recordings import Quake, Simulation
from calibration.synthetics.sites import Plan, make_site
from calibration.traveltimes.cache import site_tables
from edge.catalogue.rows import event_row
from edge.processing.context import ProcessingContext
from edge.site.settings import Anchor
from edge.streaming.results import events_in
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.wire.miniseed import pack
from tests.support.payloads import compare, position

REFERENCE = Path(__file__).parents[3] / "shared" / "reference"
needs_reference = pytest.mark.skipif(not REFERENCE.is_dir(), reason="the reference data is not in ../shared/reference")

# Sends clear P and S towards the well from anywhere east of it.
TENSOR = np.array([[0.8, 0.7, 0.3], [0.7, 0.0, 0.3], [0.3, 0.3, -0.2]])
HERE = (330.0, 40.0, 1860.0)
PLACES = [HERE, (260, -90, 1830), (420, 110, 1900), (300, 0, 1800), (380, -60, 1870), (240, 70, 1880)]


def small_site(**plan):
    site = make_site(Plan(**{"levels": 8, "spacing_m": 30} | plan))
    return with_settings(site, anchor=Anchor(latitude=53.8, longitude=-2.95, elevation_m=20))


def with_settings(site, **changes):
    return replace(site, settings=site.settings.model_copy(update=changes))


def quake(time_s, place=HERE, snr=60, **more):
    return Quake(time_s, place, snr, **{"tensor": TENSOR, "corner_hz": 250} | more)


def simulate(quakes, seconds, site=None, rate_hz=2000.0, **more):
    simulation = Simulation(site or small_site(), rate_hz, seconds, **more)
    for one in quakes:
        simulation.add(one)
    return simulation


def pipeline_of(site, pickers, neural_locators=None, **more):
    return StreamingPipeline(ProcessingContext.at_site(site, site_tables(site), pickers, neural_locators), **more)


def results_of(pipeline, frames):
    """All that a pipeline gives for frames that come one at a time."""
    for frame in frames:
        yield from pipeline.feed([frame])
    yield from pipeline.finish()


def run(pipeline, frames):
    return [event_row(event) for event in events_in(results_of(pipeline, frames))]


def locate(simulation, pickers, frames=None, site=None):
    return run(pipeline_of(site or simulation.site, pickers), simulation.frames() if frames is None else frames)


def assert_all_found(simulation, rows, within_m=25):
    """Each within so many metres, or else within three of its stated errors and twice as many metres."""
    comparison = compare(simulation.truth, rows)
    assert len(comparison.pairs) == len(simulation.truth) == len(rows)
    off_m, stated_m = comparison.misses_m()
    assert (off_m < np.clip(3 * stated_m, within_m, 2 * within_m)).all()


def assert_same_places(rows, others, within_m=0.5):
    assert len(rows) == len(others) > 0
    assert max(np.linalg.norm(position(a) - position(b)) for a, b in zip(rows, others, strict=True)) < within_m


def write_mseed(path, frames):
    path.write_bytes(b"".join(record for frame in frames for record in pack(frame)))
    return path


class Stage:
    def __init__(self, folder, pickers):
        self.simulation = simulate([quake(0.8 + i, place) for i, place in enumerate(PLACES)], 7)
        self.site = save_site(self.simulation.site, folder)
        self.recording = write_mseed(folder / "recording.mseed", self.simulation.frames())
        self.rows = locate(self.simulation, pickers)
        self.ids = [row["event_id"] for row in self.rows]
