import json
import time
from itertools import count

import numpy as np
import pytest

from calibration.sitefile.save import save_site
from edge.catalogue.records import Motion
from edge.service.light.rules import alert
from edge.site.settings import Sensor, TrafficLight
from edge.streaming.results import events_in
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS, from_iso
from firmware_bridge.simulator.terminal import linked_terminal
from firmware_bridge.wire.miniseed import MiniSeed
from tests.support.commands import fracbox, read_csv
from tests.support.network import Subscriber, until, validate
from tests.support.rig import PatientRig
from tests.support.scenes import pipeline_of, quake, results_of, simulate, small_site, with_settings, write_mseed

SITE = with_settings(
    small_site(), traffic_light=TrafficLight(amber_mw=-0.8, red_mw=0.5, red_pgv_m_s=0.01, radius_m=500, hold_s=100)
)


@pytest.mark.parametrize(
    ("change", "after_s", "fault", "light"),
    [
        ({}, 1, None, "green"),
        ({}, 1, "no frames", "unknown"),
        ({"mw": -0.8}, 1, None, "amber"),
        ({"mw": 0.7}, 99, None, "red"),
        ({"mw": 0.7}, 99, "no frames", "red"),
        ({"mw": 0.7}, 101, None, "green"),
        ({"mw": 0.7, "flags": ["rejected"]}, 1, None, "green"),
        ({"mw": 0.7, "east_m": 1000}, 1, None, "green"),
        ({"mw": 0.7, "east_m": 1000, "sigma_east_m": 100}, 1, None, "red"),
        ({"pgv_m_s": 0.02, "east_m": 1000}, 1, None, "red"),
        ({"flags": ["clipped"]}, 1, None, "unknown"),
        ({"flags": ["lower_bound"]}, 1, None, "unknown"),
        ({"mw": 0.7, "flags": ["clipped", "lower_bound"]}, 1, None, "red"),
        ({"mw": None, "pgv_m_s": None}, 1, None, "unknown"),
    ],
)
def test_the_rules(stage, change, after_s, fault, light):
    row = stage.rows[0] | change
    assert alert([row, stage.rows[1]], SITE, from_iso(row["time"]) + after_s * NS, fault)["light"] == light


@pytest.mark.parametrize("lacking", [{"sensor": Sensor()}, {"traffic_light": TrafficLight()}])
def test_never_green_without_magnitudes_or_thresholds(lacking):
    assert alert([], with_settings(SITE, **lacking), 0, None)["light"] == "unknown"


def test_the_light_on_the_broker_through_a_crash(mosquitto, tmp_path):
    rig, wire = PatientRig(tmp_path, save_site(SITE, tmp_path), mosquitto.url), MiniSeed()
    quiet, shaken = simulate([], 1), simulate([quake(1, mw=-0.4, corner_hz=80)], 3)
    starts_ns = count(time.time_ns() // NS * NS, NS)

    def lights():
        return [payload["light"] for payload in subscriber.payloads("alert")]

    def send(simulation):
        simulation.start_ns = next(starts_ns)
        terminal.write(b"".join(wire.encode(list(simulation.frames(200)))))

    with Subscriber(mosquitto) as subscriber, linked_terminal(rig.link) as terminal:
        with rig.box() as box:
            assert until(lights)[0] == "unknown"
            terminal.wait_for_reader()
            until(lambda: "green" in lights() or send(quiet) or time.sleep(1))
            send(shaken)
            until(lambda: "amber" in lights())
            box.kill()
        until(lambda: lights()[-1] == "unknown")
        with rig.box():
            until(lambda: lights()[-1] == "amber")
    first_amber = lights().index("amber")
    assert "green" in lights()[:first_amber] and "green" not in lights()[first_amber:]


HELSINKI = TrafficLight(amber_ml=1.2, amber_ml_with_pgv=(1.0, 0.001), red_ml=2.1, red_pgv_m_s=0.0075)


@pytest.mark.parametrize(
    ("ml", "mw", "pgv_m_s", "light"),
    [
        (1.1, 1.5, 0.0009, "green"),
        (0.9, 1.5, 0.002, "green"),
        (1.1, 1.5, 0.001, "amber"),
        (1.2, 1.5, 0.0001, "amber"),
        (2.1, 1.5, 0.0001, "red"),
        (None, 1.5, 0.0001, "unknown"),
        (None, -2.0, 1e-7, "green"),
    ],
)
def test_rules_in_local_magnitude(stage, ml, mw, pgv_m_s, light):
    row = stage.rows[0] | {"ml": ml, "mw": mw, "pgv_m_s": pgv_m_s}
    said = alert([row], with_settings(SITE, traffic_light=HELSINKI), from_iso(row["time"]), None)
    assert (said["light"], said["magnitude_type"]) == (light, "ML")
    validate(json.loads(json.dumps(said)) | {"site": "a", "box": "b"}, "alert")


def shaken(tmp_path):
    """A recording in which all receivers shake hard, in a way that no source explains."""
    simulation = simulate([], 9)
    time_s = np.arange(simulation.counts.shape[-1]) / 2000 - 3
    swell = np.exp(-np.square(time_s / 0.4))
    simulation.counts += 3e5 * swell * np.sin(2 * np.pi * 40 * time_s + simulation.rng.uniform(0, 7, (8, 3, 1)))
    return write_mseed(tmp_path / "a.mseed", simulation.frames())


def test_unexplained_motion_is_published_kept_and_outlasts_a_restart(mosquitto, tmp_path):
    site = with_settings(SITE, traffic_light=TrafficLight(red_mw=2.0))  # above any event that may be made of it
    rig, recording = PatientRig(tmp_path, save_site(site, tmp_path), mosquitto.url), shaken(tmp_path)
    with Subscriber(mosquitto) as subscriber:
        with rig.box():
            rig.play(recording, speed=3)
            motion = until(lambda: next((m for m in subscriber.payloads("motion") if m["state"] == "unexplained"), 0))
            until(lambda: subscriber.payloads("alert")[-1].get("motion_id") == motion["motion_id"])
        said = len(subscriber.payloads("alert"))
        with rig.box():
            until(lambda: [a for a in subscriber.payloads("alert")[said:] if a.get("motion_id") == motion["motion_id"]])
    validate(motion, "motion")
    assert (motion["receivers"], motion["pgv_m_s"]) == (8, pytest.approx(4.5e-5, rel=0.3))
    assert {m["motion_id"] for m in subscriber.payloads("motion")} == {motion["motion_id"]}
    assert {a["light"] for a in subscriber.payloads("alert")[said:]} == {"unknown"}
    kept = Recording([rig.state / "events" / f"motion-{motion['motion_id']}.mseed"])
    assert len(kept.rates_hz) == 24 and max(np.abs(frame.samples).max() for frame in kept.frames()) > 2.9e5


def test_process_lists_unexplained_motion(tmp_path):
    done = fracbox("process", save_site(SITE, tmp_path), shaken(tmp_path), "--out", tmp_path / "out")
    assert [row["state"] for row in read_csv(tmp_path / "out" / "motions.csv")] == ["unexplained"]
    assert "no event explains" in done.stderr


@pytest.mark.parametrize(("seed", "frequency_hz", "width_s"), [(1, 40, 0.4), (6, 120, 0.3)])
def test_an_event_that_the_classifier_rejects_explains_no_motion(pickers, seed, frequency_hz, width_s):
    simulation = simulate([], 9, seed=seed)
    time_s = np.arange(simulation.counts.shape[-1]) / 2000 - 3
    phase = 2 * np.pi * frequency_hz * time_s + simulation.rng.uniform(0, 7, (8, 3, 1))
    simulation.counts += 3e5 * np.exp(-np.square(time_s / width_s)) * np.sin(phase)
    results = list(results_of(pipeline_of(SITE, pickers), simulation.frames()))
    motions = [result for result in results if isinstance(result, Motion)]
    assert all("review" in event.flags for event in events_in(results))
    assert motions[-1].state == "unexplained"
