from contextlib import closing
from dataclasses import replace

import numpy as np
import onnxruntime
import pytest

from calibration.correlation.reading import MatchedRecording
from calibration.sitefile.save import save_site
from calibration.synthetics.surface_arrays import SurfaceJob, SurfaceSource
from calibration.synthetics.surface_sites import SurfacePlan, surface_site
from edge.catalogue.csv_files import write_catalogue
from edge.catalogue.records import id_at
from edge.catalogue.rounding import rounded
from edge.catalogue.rows import event_row
from edge.inference.bundle import MANIFEST, open_bundle
from edge.processing.detection.neural.beams import Beamformer
from edge.processing.detection.neural.networks import DETECTORS, stored_name, stored_view
from edge.processing.detection.neural.outputs import read_candidates
from edge.processing.detection.neural.view import COLUMNS, FOCI, ArrayView
from edge.service.store.catalogue import Catalogue
from export.detectors.field import field_scene, read_field_windows
from export.detectors.scenes import Scene, Scenes
from export.detectors.task import DetectorTask
from export.detectors.train import deliver, site_stack, train_detector
from export.locators.train import starting_point
from export.training.budget import Steps
from export.training.request import Request
from firmware_bridge.errors import FracboxError, ModelError
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS
from tests.support.commands import fracbox, in_process, read_csv
from tests.support.half import HalfGraph, assert_tensorrt_accepts
from tests.support.scenes import small_site, write_mseed
from tests.support.stacked import stack_event

PLAN = SurfacePlan(receivers=64, vehicles_per_hour=0)
SOURCE_M = (-430.0, 160.0, 2050.0)
EVENTS = 24


class Day:
    """A recording of one cluster, and its events as the stack would catalogue them."""

    def __init__(self, folder):
        job = SurfaceJob(PLAN, seconds=3 * EVENTS + 12)
        for number in range(EVENTS):
            job.add(SurfaceSource(8 + 3 * number, SOURCE_M, p_snr_db=6))
        self.events = [
            rounded(stack_event(event_id=id_at(true.time_ns), time_ns=true.time_ns, position_m=SOURCE_M))
            for true in job.events
        ]
        self.site = job.site
        self.site_path = save_site(job.site, folder)
        self.frames = list(job.frames(2000))
        self.recording = write_mseed(folder / "recording.mseed", self.frames)
        self.catalogue = folder / "results"
        write_catalogue(self.catalogue, self.events)
        self.stack = site_stack(job.site)
        self.view = ArrayView.of_stack(self.stack.geometry)

    def excerpt(self, path, start_ns, end_ns):
        parts = (frame.between(start_ns, end_ns) for frame in self.frames)
        return write_mseed(path, [part for part in parts if len(part.samples)])


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    return Day(tmp_path_factory.mktemp("day"))


@pytest.fixture(scope="module")
def bundle(day, tmp_path_factory):
    """Both, after a moment's training."""
    folder, bundle = tmp_path_factory.mktemp("detectors"), open_bundle()
    for name in DETECTORS:
        bundle = train_detector(Request(name, folder, Steps(3), 0, bundle, False, "test"), day.site, lambda *_: None)
    return bundle


def loudest(view, beams):
    """The focus, and the grid samples from the window's middle, at which the patches agree best."""
    loudness = view.features(beams[None])[0].mean(axis=0)
    focus, column = np.unravel_index(loudness.argmax(), loudness.shape)
    return focus, (column + 0.5 - COLUMNS / 2) * view.column


def test_every_receiver_is_seen_and_noise_has_unit_variance_on_the_beams(day):
    matched = MatchedRecording(day.site, Recording([day.recording]))
    traces = matched.around(day.frames[0].start_ns, day.frames[0].start_ns + 6 * NS)
    beamformer = Beamformer(day.view, matched.tables, matched.grid_hz)
    start = traces.length - 1200
    beams = beamformer.beams(traces, start, 400)
    assert beams.std() == pytest.approx(1, abs=0.1)
    for row in traces.rows:
        without = replace(traces, samples=traces.samples * (np.arange(len(traces.samples)) != row)[:, None])
        assert (np.abs(beamformer.beams(without, start, 400) - beams).max(axis=(1, 2)) > 0.01).sum() == 1


def test_a_mute_looks_like_noise_on_the_beams_and_a_gap_stays_empty(day):
    matched = MatchedRecording(day.site, Recording([day.recording]))
    traces = matched.around(day.frames[0].start_ns, day.frames[0].start_ns + 5 * NS)
    beamformer = Beamformer(day.view, matched.tables, matched.grid_hz)
    muted = replace(traces, samples=0 * traces.samples)
    assert beamformer.beams(muted, traces.length - 1200, 400).std() == pytest.approx(1, abs=0.1)
    assert not beamformer.beams(muted, 200, 100).any()  # before the recording


def test_a_large_array_gives_an_input_of_the_same_size_in_which_synthetics_lie_at_their_labels(monkeypatch):
    monkeypatch.setattr("export.detectors.scenes._STRONG_SHARE", 1)
    monkeypatch.setattr("export.detectors.scenes._NEIGHBOUR_CHANCE", 0)
    stack = site_stack(surface_site(replace(PLAN, receivers=1000)))
    view = ArrayView.of_stack(stack.geometry)
    rng = np.random.default_rng(0)
    scene = Scenes(view, stack, rng).draw(np.ones(30, int), rng)
    assert view.features(scene.beams).shape == (30, 32, FOCI, COLUMNS)
    foci, arrivals = np.array([loudest(view, beams) for beams in scene.beams]).T
    on_map_m = np.abs(view.foci_m[foci.astype(int)] - scene.points_m[:, 0])[:, :2]
    assert np.median(on_map_m) < 120  # the foci are 300 m apart
    assert np.median(np.abs(arrivals - scene.arrivals[:, 0])) < stack.geometry.period


def test_field_windows_hold_the_stacks_events_at_their_labels_and_no_event_is_taken_for_noise(day):
    of_network = replace(day.events[3], locator="qnet")
    outside = replace(day.events[4], flags=("edge", "stack"))
    events = [*day.events[:3], of_network, outside, *day.events[5:]]
    field = read_field_windows(events, Recording([day.recording]), day.view, day.stack)
    assert [one.event_id for one in field.events] == [one.event_id for one in (*day.events[:3], *day.events[5:])]

    scene = field_scene(day.view, field.events, np.random.default_rng(0))
    foci, arrivals = np.array([loudest(day.view, beams) for beams in scene.beams]).T
    assert np.median(foci) == np.linalg.norm(day.view.foci_m - SOURCE_M, axis=1).argmin()
    assert np.ptp(scene.arrivals[:, 0]) > day.view.core
    assert np.median(np.abs(arrivals - scene.arrivals[:, 0])) < day.stack.geometry.period / 2
    loudness = day.view.features(np.array(field.noise)).mean(axis=1).max(axis=(1, 2))
    assert (
        len(loudness) > 20 and loudness.max() < 0.6 < day.view.features(scene.beams).mean(axis=1).max(axis=(1, 2)).min()
    )


@pytest.mark.parametrize(("name", "events"), [("qnet", 1), ("detr", 3)])
def test_a_label_is_read_back_as_its_events(day, name, events):
    scene = Scene.empty(np.zeros((2, day.view.patches, FOCI, day.view.samples)))
    scene.points_m[0, :events] = np.array([SOURCE_M, (200, -300, 1900), (0, 50, 2200)])[:events]
    scene.arrivals[0, :events] = [-31, 4, 25][:events]
    _, labels = DetectorTask(name, day.view).batch(scene)
    found, in_empty = (read_candidates(name, day.view, label.numpy(), 0.5) for label in labels)
    assert np.array([one.position_m for one in found]) == pytest.approx(scene.points_m[0, :events], abs=5)
    assert [one.arrival for one in found] == (pytest.approx([-31, 4, 25]) if name == "detr" else [None])
    assert not in_empty


@pytest.mark.parametrize("name", DETECTORS)
def test_detectors_pass_the_tensorrt_and_half_precision_checks(bundle, name):
    entry = bundle.network(stored_name(name))
    for graph in (entry.graph, entry.half_graph):
        assert_tensorrt_accepts(bundle.folder / graph)
    inputs = {"gather": bundle.arrays(stored_name(name))["in.gather"]}
    (single,) = onnxruntime.InferenceSession(bundle.folder / entry.graph).run(None, inputs)
    assert np.abs(HalfGraph(bundle.folder / entry.half_graph).run(inputs) - single).max() < 0.02


def test_process_scans_with_the_chosen_network_also_on_workers(day, tmp_path):
    request = Request(stored_name("qnet"), tmp_path / "eager", Steps(1), 0, open_bundle(), True, "test")
    task = DetectorTask("qnet", day.view)
    rng = np.random.default_rng(0)
    held_out = Scenes(day.view, day.stack, rng).draw(np.ones(4, int), rng)
    deliver(request, task, starting_point(request, task, False), 0.0, held_out)  # it reports every window

    start_ns = day.frames[0].start_ns
    noise = day.excerpt(tmp_path / "noise.mseed", start_ns, start_ns + 4 * NS)
    command = "process", day.site_path, noise, "--models", request.folder
    in_process(*command, "--detector", "qnet", "--out", tmp_path / "one")
    fracbox(*command, "--detector", "qnet", "--out", tmp_path / "two", "--workers", 2)
    events = read_csv(tmp_path / "one/events.csv")
    assert {event["locator"] for event in events} == {"qnet"}
    assert read_csv(tmp_path / "two/events.csv") == events
    fracbox(*command, "--out", tmp_path / "two", "--workers", 2)
    assert not read_csv(tmp_path / "two/events.csv")


def test_a_detector_that_cannot_be_used_is_refused_with_the_fix(day, bundle, stage, tmp_path):
    def refusal(site, recording, *options):
        with pytest.raises(FracboxError) as raised:
            in_process("process", site, recording, "--out", tmp_path / "out", *options)
        return str(raised.value)

    here = day.site_path, day.recording
    assert "fracbox train detr --detector --site" in refusal(*here, "--detector", "detr")
    assert "choose from stack, qnet, detr" in refusal(*here, "--detector", "melnet")
    assert "needs a stacked site" in refusal(stage.site, stage.recording, "--detector", "qnet")
    assert "fracbox train qnet --site" in refusal(*here, "--locator", "qnet", "--models", bundle.folder)
    with pytest.raises(ModelError, match="needs a stacked site"):
        in_process("train", "qnet", "--detector", "--site", save_site(small_site(), tmp_path), "--out", tmp_path / "no")


def test_a_detector_takes_new_statics_and_fewer_receivers_but_no_other_geometry(day, bundle):
    receivers = day.site.receivers
    calibrated = replace(day.site, receivers=replace(receivers, static_s=-receivers.static_s))
    assert len(stored_view(bundle, "qnet", site_stack(calibrated)).names) == PLAN.receivers
    fewer = type(day.stack)(day.site, day.stack.tables, np.arange(10, PLAN.receivers))
    assert len(stored_view(bundle, "qnet", fewer).names) == PLAN.receivers

    moved = replace(day.site, receivers=replace(receivers, position_m=receivers.position_m + np.array([20, 0, 0])))
    with pytest.raises(ModelError, match="20 m from where it was"):
        stored_view(bundle, "qnet", site_stack(moved))
    renamed = replace(day.site, receivers=replace(receivers, names=("NEW", *receivers.names[1:])))
    with pytest.raises(ModelError, match="receiver NEW is new"):
        stored_view(bundle, "qnet", site_stack(renamed))


def finetune(day, bundle, out, steps, *source):
    options = "--network", "qnet", "--detector", "--models", bundle.folder, "--steps", steps, "--out", out
    return in_process("finetune", day.site_path, *source, *options)


def test_learning_from_a_days_catalogue_gives_a_better_bundle(day, bundle, tmp_path):
    result = finetune(day, bundle, tmp_path, 60, day.recording, "--catalogue", day.catalogue)
    assert "before, 0% found" in result.stdout and "is better" in result.stdout
    new = open_bundle(tmp_path)
    assert len(new.network("qnet-detector").training) == 2
    assert new.network("detr-detector") == bundle.network("detr-detector")


def test_a_boxs_events_need_no_picks_and_give_no_bundle_unless_it_is_better(day, bundle, tmp_path):
    state = tmp_path / "state"
    (state / "events").mkdir(parents=True)
    with closing(Catalogue(state / "catalogue.sqlite")) as catalogue:
        for event in day.events:
            catalogue.append(event_row(event) | {"revision": 0})
            day.excerpt(state / f"events/{event.event_id}.mseed", event.time_ns - 2 * NS, event.time_ns + 4 * NS)
    result = finetune(day, bundle, tmp_path / "new", 1, "--state", state)
    assert result.exit_code == 1 and "held-out events of the stack" in result.stdout and "no better" in result.stdout
    assert not (tmp_path / "new" / MANIFEST).exists()

    for event in day.events[5:]:
        (state / f"events/{event.event_id}.mseed").unlink()
    with pytest.raises(FracboxError, match=r"^5 events that the stack located .* it takes 20"):
        finetune(day, bundle, tmp_path / "new", 1, "--state", state)
