"""Never green, or ok, while the box cannot see."""

import threading
import time
from dataclasses import replace
from itertools import compress, groupby
from types import SimpleNamespace

import numpy as np
import pytest

from calibration.sitefile.save import save_site
from edge.inference.backend import Graph
from edge.service import clocks, monitoring, processor
from edge.service.clocks import Clocks
from edge.service.snapshot import Snapshot
from edge.service.status import StatusReporter
from edge.service.steady_clock import SteadyClock
from edge.site.settings import TrafficLight
from edge.streaming.results import events_in
from firmware_bridge.errors import ModelError
from firmware_bridge.frames import NS, from_iso
from firmware_bridge.wire.miniseed import MiniSeed, pack
from tests.support.commands import fracbox, read_csv
from tests.support.inside import inside
from tests.support.network import PATIENCE_S, until
from tests.support.payloads import compare
from tests.support.scenes import PLACES, pipeline_of, quake, run, simulate, small_site, with_settings, write_mseed

SITE = with_settings(small_site(), traffic_light=TrafficLight(amber_mw=-0.9, red_mw=-0.7, hold_s=100))
DAY_NS = 86_400 * NS


@pytest.fixture(autouse=True)
def _untimed(monkeypatch):
    monkeypatch.setattr(monitoring, "_SILENT_S", 60.0)
    monkeypatch.setattr(monitoring, "_BEHIND_S", 60.0)


def red(time_s):
    return quake(time_s, mw=-0.4, corner_hz=80)


def seconds(simulation, first, last, shift_ns=0):
    span = simulation.start_ns + first * NS, simulation.start_ns + last * NS
    return [
        replace(f, start_ns=f.start_ns + shift_ns) for f in simulation.frames(200) if span[0] <= f.start_ns < span[1]
    ]


@pytest.mark.parametrize("shift_ns", [DAY_NS, -DAY_NS, 6 * NS])
@pytest.mark.parametrize("restarted", [False, True])
def test_wild_stamps_neither_stop_detection_nor_end_a_hold(tmp_path, pickers, shift_ns, restarted):
    simulation = simulate([red(1), quake(9, PLACES[1])], 11, SITE)
    before = seconds(simulation, 0, 3) + seconds(simulation, 3, 6, shift_ns)
    with inside(tmp_path, SITE, pickers) as box:
        assert box.play(before)["light"] == "red"
        said = None if restarted else box.play(seconds(simulation, 6, 11))
        ids = box.ids()
    if restarted:
        with inside(tmp_path, SITE, pickers) as box:
            said, ids = box.play(seconds(simulation, 6, 11)), box.ids()
    assert (said["light"], len(ids)) == ("red", 2)
    assert 80 < (from_iso(said["until"]) - simulation.start_ns) / NS < 110


def test_a_hold_ends_when_its_time_has_been_watched(tmp_path, pickers):
    site = with_settings(SITE, traffic_light=SITE.settings.traffic_light.model_copy(update={"hold_s": 4}))
    simulation = simulate([red(1)], 6, site)
    with inside(tmp_path, site, pickers) as box:
        assert [box.play(seconds(simulation, *span))["light"] for span in ((0, 4), (4, 6))] == ["red", "green"]


@pytest.mark.parametrize(
    ("stamped_s", "wall_s", "steady_s"), [(500, 500, 500), (86400, 3, 3), (3, 86400, 3), (-9, 9, 1)]
)
def test_time_passes_only_as_far_as_both_clocks_say(stamped_s, wall_s, steady_s):
    after = SteadyClock(0, 1000 * NS, time.time_ns() - wall_s * NS).after((1000 + stamped_s) * NS, NS)
    assert after.steady_ns / NS == pytest.approx(steady_s, abs=0.9)


@pytest.mark.parametrize(
    ("counts", "scale", "history"), [(3, 1, False), (3, 256, False), (3, 0.37, False), (12, 1, True)]
)
def test_an_unplugged_string_prevents_detection_even_after_a_restart(tmp_path, pickers, counts, scale, history):
    simulation = simulate([], 22, SITE)
    first = 12 if history else 0
    simulation.counts[..., 2000 * first :] = simulation.rng.normal(0, counts, (8, 3, 2000 * (22 - first)))

    def part(*span):
        return [replace(f, samples=f.samples * scale) for f in seconds(simulation, *span)]

    with inside(tmp_path, SITE, pickers) as box:
        assert not history or box.play(part(0, first))["light"] == "green"
        assert "plugged in" in box.play(part(first, first + 4))["reason"]
    with inside(tmp_path, SITE, pickers) as box:
        assert (
            box.play(part(first + 4, first + 6))["light"] == "unknown" and box.monitoring.faults()[0].prevents_detection
        )


def test_a_string_that_is_plugged_in_again_soon_hears_the_ground(pickers):
    simulation, rng = simulate([quake(14.5)], 16, SITE), np.random.default_rng(0)
    unplugged = [replace(f, samples=rng.normal(0, 3, 200).astype(np.int32)) for f in seconds(simulation, 2, 12)]
    pipeline = pipeline_of(SITE, pickers, patience_s=2.0)
    list(pipeline.feed(seconds(simulation, 0, 2) + unplugged))
    assert not pipeline.health.working.any()
    events = list(events_in(pipeline.feed(seconds(simulation, 12, 16))))
    assert pipeline.health.working.all()
    assert [event for event in events if abs(event.time_ns - simulation.start_ns - 14.5 * NS) < 0.01 * NS]


def test_the_detectable_magnitude_is_detected_and_not_far_too_large(pickers):
    pipeline, corner = pipeline_of(SITE, pickers), SITE.volume_m[1] - 30
    run(pipeline, simulate([], 3, SITE).frames())
    mw = Snapshot.of(pipeline).detectable_mw
    found = []
    for size in (mw, mw - 0.8):
        simulation = simulate([quake(1 + i, corner, mw=size, tensor=None, corner_hz=None) for i in range(8)], 10, SITE)
        found.append(len(compare(simulation.truth, run(pipeline_of(SITE, pickers), simulation.frames())).pairs))
    assert found[0] >= 7 and found[1] <= 2


def test_noise_that_hides_the_threshold_is_unknown(tmp_path, pickers):
    simulation = simulate([], 4, SITE)
    simulation.counts *= 100
    with inside(tmp_path, SITE, pickers) as box:
        assert "the noise hides events up to Mw" in box.play(simulation.frames(200))["reason"]


@pytest.mark.parametrize("kept", ["a fifth of the time", "a fifth of the frames", "all but one second", "19 in 20"])
def test_gaps_are_unknown_until_they_are_well_past(tmp_path, pickers, kept):
    simulation, rng = simulate([], 21, SITE), np.random.default_rng(0)
    keep = {
        "a fifth of the time": lambda tenth: tenth % 20 < 4,
        "a fifth of the frames": lambda _: rng.random() < 0.21,
        "all but one second": lambda tenth: not 20 <= tenth < 30,
        "19 in 20": lambda _: rng.random() < 0.95,
    }[kept]
    lossy = [f for f in seconds(simulation, 0, 8) if keep((f.start_ns - simulation.start_ns) * 10 // NS)]
    with inside(tmp_path, SITE, pickers) as box:
        assert box.play(lossy)["light"] == ("green" if kept == "19 in 20" else "unknown")
        assert box.play(seconds(simulation, 8, 21))["light"] == "green"


def test_gaps_are_unknown_before_the_patience_is_over_and_a_port_that_trails_is_not(tmp_path, pickers):
    simulation, rng = simulate([], 5, SITE), np.random.default_rng(0)
    late = [f for f in seconds(simulation, 2, 3.5) if f.channel.station > "R03"]
    kept = [rng.random() < 0.2 for _ in seconds(simulation, 3.5, 5)]
    with inside(tmp_path, SITE, pickers) as box:
        box.play(seconds(simulation, 0, 2))
        assert box.play(f for f in seconds(simulation, 2, 3.5) if f.channel.station <= "R03")["light"] == "green"
        assert box.play(late)["light"] == "green"
        assert box.play(compress(seconds(simulation, 3.5, 5), kept))["light"] == "unknown"
        assert box.play(compress(seconds(simulation, 3.5, 5), np.logical_not(kept)))["light"] == "green"


class Held(Graph):
    def __init__(self, graph, released):
        self._graph, self._released, self.int8 = graph, released, graph.int8

    def run(self, inputs):
        assert inputs["gather"].shape[2] != 8 or self._released.wait(PATIENCE_S)
        return self._graph.run(inputs)


def test_samples_count_as_waiting_until_their_work_is_done(tmp_path, pickers, monkeypatch):
    simulation, released = simulate([red(3)], 5, SITE), threading.Event()
    released.set()
    held = replace(pickers, members=tuple(Held(member, released) for member in pickers.members))
    with inside(tmp_path, SITE, held) as box:
        assert box.play(seconds(simulation, 0, 2))["light"] == "green"
        monkeypatch.setattr(monitoring, "_BEHIND_S", 0.3)
        released.clear()
        box.intake._deliver(0, b"".join(MiniSeed().encode(seconds(simulation, 2, 5))))
        try:
            until(lambda: box.alert()["light"] == "unknown")  # while they wait to be decoded
            box.intake._decode()
            until(lambda: box.processor.position == box.processor.archive.end)
            until(lambda: box.processor.lag_s > 0.3)  # and while the networks are at them
            assert box.alert()["light"] != "green"
        finally:
            released.set()
        until(lambda: box.alert()["light"] == "red" and box.monitoring.lag_s == 0)


@pytest.mark.parametrize("restarted", [False, True])
def test_an_event_that_a_pause_cut_short_gets_its_whole_size(tmp_path, pickers, restarted):
    site = with_settings(SITE, traffic_light=TrafficLight(red_mw=1.15))
    simulation = simulate([quake(4, mw=1.2, corner_hz=6)], 7, site)
    with inside(tmp_path, site, pickers) as box:
        box.play(seconds(simulation, 0, 4.2))
        (cut_short,) = until(lambda: box.catalogue.since(1, 9))
        said = None if restarted else box.play(seconds(simulation, 4.2, 7))
    with inside(tmp_path, site, pickers) as box:
        said = said or box.play(seconds(simulation, 4.2, 7))
        (_, whole) = box.catalogue.since(1, 9)
    assert cut_short["mw"] < 1.15 and len(cut_short["picks"]) == len(whole["picks"])
    assert (said["light"], whole["event_id"], whole["revision"]) == ("red", cut_short["event_id"], 1)


def test_strong_motion_leaves_green_while_its_cause_is_sought(tmp_path, pickers):
    """Each swell starts the wait for an event anew, but not the light's."""
    simulation = simulate([], 6, SITE)
    time_s = np.arange(simulation.counts.shape[-1]) / 2000 - 3
    swell = 3e3 * 30 ** np.clip(time_s, 0, 2.2) * (time_s > 0)
    simulation.counts += swell * np.sin(2 * np.pi * 40 * time_s + simulation.rng.uniform(0, 7, (8, 3, 1))) / 10
    with inside(tmp_path, SITE, pickers) as box:
        assert box.play(seconds(simulation, 0, 3))["light"] == "green"
        box.play(seconds(simulation, 3, 5.4))
        assert [fault.text for fault in box.monitoring.faults()] == ["strong motion is still being examined"]


class Failing(Graph):
    def __init__(self, graph, how):
        self._graph, self.how, self.int8 = graph, how, graph.int8

    def run(self, inputs):
        if self.how == ["raises"] or (self.how == ["chokes"] and inputs["gather"].shape[2] == 8):
            raise ModelError("CUDA error: an illegal memory access")
        return self._graph.run(inputs) * (self.how != ["gives zeros"])


@pytest.mark.parametrize("how", ["raises", "gives zeros", "chokes"])
def test_failing_networks_are_unknown_and_their_events_are_made_up(tmp_path, pickers, monkeypatch, how):
    monkeypatch.setattr(processor, "NETWORK_CHECK_EVERY_S", 0.2)
    simulation, fault = simulate([red(3), red(5), red(7)], 10, SITE), []
    failing = replace(pickers, members=tuple(Failing(member, fault) for member in pickers.members))
    with inside(tmp_path, SITE, failing) as box:
        assert box.play(seconds(simulation, 0, 2))["light"] == "green"
        fault.append(how)
        box.play(seconds(simulation, 2, 9))
        until(lambda: box.processor.recovery.failures)
        assert (box.alert()["light"], box.ids()) == ("unknown", [])
        if how == "chokes":  # on these samples alone, so the box must go on without them
            until(lambda: box.processor.given_up_ns and not box.processor.recovery.failure)
            assert box.play(seconds(simulation, 9, 10))["light"] == "unknown"
            assert "some samples could not be examined" in box.monitoring.faults()[-1].text
            return
        fault.clear()
        until(lambda: len(box.ids()) == 3 and not box.processor.recovery.failure)
        assert box.play(seconds(simulation, 9, 10))["light"] == "red" and not box.monitoring.faults()


def test_what_a_failure_cost_is_made_up_by_the_next_process(tmp_path, pickers):
    simulation = simulate([red(1)], 24, SITE)
    failing = replace(pickers, members=tuple(Failing(member, ["raises"]) for member in pickers.members))
    with inside(tmp_path, SITE, failing) as box:
        box.play(seconds(simulation, 0, 23))
    with inside(tmp_path, SITE, pickers) as box:
        assert box.play(seconds(simulation, 23, 24))["light"] == "red"


@pytest.mark.parametrize(
    ("shift_s", "stations", "doubtful", "said"),
    [
        (0, "R", False, None),
        (-206 * 86400, "R", False, "the digitizer's clock is 206 days behind the box's"),
        (0, "R", True, "the digitizer flags its own clock as unreliable on R01"),
        (1, "R03", False, "the clock of R03 is 1.0 s ahead of the others"),
        (-1024 * 7 * 86400, "R03", False, "the clock of R03 is 7168 days behind the others"),
    ],
)
def test_clocks_that_are_off_are_named(monkeypatch, shift_s, stations, doubtful, said):
    monkeypatch.setattr(clocks, "_LASTING_S", 0.0)
    monkeypatch.setattr(clocks, "_MOST_OFFSET_S", 600.0)
    frames, heard, wire = list(simulate([], 0.3, SITE, start_ns=time.time_ns()).frames(200)), Clocks(2.0), MiniSeed()
    for first in range(0, len(frames), 24):
        sent = [
            replace(
                f, start_ns=f.start_ns + shift_s * NS * f.channel.station.startswith(stations), doubtful_time=doubtful
            )
            for f in frames[first : first + 24]
        ]
        heard.add_frames([wire.feed(b"".join(record for frame in sent for record in pack(frame)))])
    assert [fault.startswith(said) for fault in heard.faults()] == [True] * (said is not None)


@pytest.mark.parametrize("shift_s", [-1024 * 7 * 86400, 1024 * 7 * 86400])
def test_one_receiver_that_rolls_over_holds_nothing_up(pickers, shift_s):
    simulation = simulate([quake(14.2)], 15, SITE)
    frames = [
        replace(
            f,
            start_ns=f.start_ns + shift_s * NS * (f.channel.station == "R03" and f.start_ns > simulation.start_ns + NS),
        )
        for f in simulation.frames(200)
    ]
    pipeline = pipeline_of(SITE, pickers, patience_s=2.0)
    (event,) = [event for frame in frames for event in events_in(pipeline.feed([frame]))]
    assert {pick.station for pick in event.picks} == set(SITE.receivers.names) - {"R03"}


def test_a_receiver_out_of_step_is_named_and_gets_no_invented_picks(tmp_path):
    site = small_site(levels=12)
    simulation = simulate([quake(1 + 1.7 * i, PLACES[i], 60 if i < 4 else 5) for i in range(6)], 12, site)
    late_ns = {"R03": NS, "R09": 15_000_000}
    frames = [replace(f, start_ns=f.start_ns + late_ns.get(f.channel.station, 0)) for f in simulation.frames()]
    said = fracbox(
        "process", save_site(site, tmp_path), write_mseed(tmp_path / "a.mseed", frames), "--out", tmp_path
    ).stderr
    assert "R03 shows none of the clear events" in said and "R09 has its P and S always 15 ms late" in said
    assert said.count("check its clock") == 2 and len(read_csv(tmp_path / "events.csv")) == 6
    assert "R03" not in {pick["station"] for pick in read_csv(tmp_path / "picks.csv")}


@pytest.mark.parametrize(("lag_s", "told"), [(0.0, True), (60.0, False)])
def test_a_step_is_as_old_as_the_samples_that_show_it(lag_s, told):
    frames = {"clock_steps": 1, "last_step_s": 10.0}
    snapshot = SimpleNamespace(frames=frames, channels={}, silent=[], out_of_step={}, done_ns=None)
    intake = SimpleNamespace(ports=[], wires=[], clocks=Clocks(1.0))
    view = SimpleNamespace(intake=intake, processor=SimpleNamespace(snapshot=snapshot), lag_s=lag_s)
    problems = StatusReporter({}, None, view, None, None, {})._input_problems()
    assert any("stepped by +10 s" in problem for problem in problems) == told


def test_a_backlog_on_a_serial_line_is_never_green(tmp_path, pickers):
    simulation = simulate([], 9, SITE)
    with inside(tmp_path, SITE, pickers) as box:
        assert box.play(seconds(simulation, 0, 3))["light"] == "green"
        for second, late_s in zip(range(3, 8), (5, 4.9, 4.1, 3.3, 2.5), strict=True):
            said = box.play(seconds(simulation, second, second + 1), late_s=late_s)
            assert said["light"] == "unknown" and said["reason"].startswith("the newest samples are")
        assert box.play(seconds(simulation, 8, 9), late_s=1.7)["light"] == "green"


def lights_of(box, frames, monkeypatch):
    """Each change of the light, looked at after every frame, and wherever the processor's own thread could be."""
    lights, lock = [], threading.Lock()

    def look():
        with lock:
            lights.append(box.alert()["light"])

    def between_looks(method):
        def wrapped(*arguments):
            look()
            result = method(*arguments)
            look()
            return result

        return wrapped

    monkeypatch.setattr(box.catalogue, "add", between_looks(box.catalogue.add))
    monkeypatch.setattr(box.processor.motions, "add", between_looks(box.processor.motions.add))
    for first in range(0, len(frames), 24):
        box.play(frames[first : first + 24])
        look()
    return [light for light, _ in groupby(lights)]


def lightning(simulation, at_s):
    after_s = np.arange(simulation.counts.shape[-1]) / 2000 - at_s
    for stroke_s, counts in (0, 3e6), (0.07, 2e6), (0.2, 1e6):
        lag_s = np.maximum(after_s - stroke_s, 0)
        pulse = (after_s >= stroke_s) * np.exp(-lag_s / 0.005) * np.cos(2 * np.pi * 110 * lag_s)
        simulation.counts += counts * pulse * simulation.rng.uniform(0.5, 1.5, (8, 3, 1))


@pytest.mark.parametrize("cause", ["lightning", "a large event"])
@pytest.mark.parametrize("lag_s", [0.9, 2.0])
def test_once_strong_motion_has_ended_green_it_never_flickers_back(tmp_path, pickers, monkeypatch, cause, lag_s):
    """The box lags just as the motion comes, and then catches up."""
    simulation = simulate([quake(3, mw=1.0, corner_hz=30)] * (cause == "a large event"), 8, SITE)
    if cause == "lightning":
        lightning(simulation, 3.1)
    with inside(tmp_path, SITE, pickers) as box:
        lags_s = iter([lag_s, lag_s])
        reconciler = box.processor.pipeline.steps.reconciler
        monkeypatch.setattr(
            processor.Processor, "lag_s", property(lambda _: reconciler.has_unexplained_motion and next(lags_s, 0.0))
        )
        assert box.play(seconds(simulation, 0, 2))["light"] == "green"
        lights = lights_of(box, seconds(simulation, 2, 8), monkeypatch)
    assert lights[0] == "green" and "green" not in lights[1:] and len(lights) > 1


@pytest.mark.parametrize("gap_s", [0.3, 1.0, 4.0])
def test_a_gap_is_unknown_from_the_first_frame_after_it(tmp_path, pickers, monkeypatch, gap_s):
    simulation = simulate([], 10, SITE)
    with inside(tmp_path, SITE, pickers) as box:
        assert box.play(seconds(simulation, 0, 2))["light"] == "green"
        assert lights_of(box, seconds(simulation, 2 + gap_s, 6 + gap_s), monkeypatch) == ["unknown"]


def test_frames_that_end_a_silence_are_processed_before_the_light_is_green(tmp_path, pickers):
    simulation, released = simulate([], 7, SITE), threading.Event()
    with inside(tmp_path, SITE, pickers) as box:
        assert box.play(seconds(simulation, 0, 2))["light"] == "green"
        box.clock.now_s += 4
        assert box.alert()["light"] == "unknown"
        held = threading.Event()
        box.processor.between_blocks(lambda: held.set() or released.wait())
        try:
            until(held.is_set)
            box.send(seconds(simulation, 6, 7))
            assert not box.monitoring.faults() and box.alert()["light"] == "unknown"
        finally:
            released.set()


@pytest.mark.parametrize(("red_mw", "light"), [(-1.3, "unknown"), (1.0, "green")])
def test_a_short_gap_counts_where_it_could_hide_all_that_an_event_at_the_threshold_shows(
    tmp_path, pickers, red_mw, light
):
    site = with_settings(SITE, traffic_light=TrafficLight(red_mw=red_mw))
    simulation = simulate([], 6, site)
    with inside(tmp_path, site, pickers) as box:
        assert box.play(seconds(simulation, 0, 2))["light"] == "green"
        assert box.play(seconds(simulation, 2.1, 6))["light"] == light


def test_stations_that_a_server_lacks_are_named():
    snapshot = SimpleNamespace(frames={"clock_steps": 0}, channels={}, silent=[], out_of_step={}, done_ns=None)
    port = SimpleNamespace(name="seedlink://server", error=None, missing_stations=["XX_R09"])
    intake = SimpleNamespace(ports=[port], wires=[MiniSeed()], clocks=Clocks(1.0))
    view = SimpleNamespace(intake=intake, processor=SimpleNamespace(snapshot=snapshot), lag_s=0.0)
    problems = StatusReporter({}, None, view, None, None, {})._input_problems()
    assert list(problems) == ["port seedlink://server: the server has no data of XX_R09"]
