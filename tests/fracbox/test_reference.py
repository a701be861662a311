"""The reference recordings, by their own scorer."""

import json
import subprocess
import sys

import pytest

from edge.catalogue.csv_files import write_catalogue
from tests.support.commands import fracbox, read_csv
from tests.support.network import Subscriber, until
from tests.support.payloads import as_events
from tests.support.rig import PatientRig
from tests.support.scenes import REFERENCE, needs_reference

pytestmark = needs_reference
SHALE = REFERENCE / "shale"


def score(name, folder):
    return json.loads(
        subprocess.check_output([sys.executable, REFERENCE / "score.py", REFERENCE / name / "truth", folder])
    )


def has_drained_the_line(status):
    is_silent = status["problems"][:1] == ["no frames are arriving"] and not status["ports"][0]["open"]
    return is_silent and status["data_time"] and status["lag_s"] == 0 and status["outbox"] == 0


def over_the_wire(name, folder, broker):
    rig = PatientRig(folder, REFERENCE / name / "site.toml", broker.url)
    with Subscriber(broker) as subscriber:
        with rig.box():
            rig.play(REFERENCE / name / "recording.mseed")
            status = subscriber.status()
            while not has_drained_the_line(status):  # for as long as it gets on
                reached = status["data_time"]
                status = subscriber.status(
                    lambda s, reached=reached: s["data_time"] != reached or has_drained_the_line(s)
                )
        with rig.box():  # for any last event that the first stored as it stopped
            until(lambda: subscriber.ids() == sorted(rig.stored()))
    return subscriber.payloads("event")


def test_shale(tmp_path):
    """The limits are the manual's figures, less the one or two events that another processor may gain or lose."""
    fracbox("process", SHALE / "site.toml", SHALE / "recording.mseed", "--out", tmp_path)
    scores = score("shale", tmp_path)
    at_least = {
        "clear_recall": 0.99,
        "weak_recall": 0.97,
        "faint_recall": 0.49,
        "p_found": 0.99,
        "s_found": 0.99,
        "inside_90_percent_interval": 0.9,
    }
    at_most = {
        "false": 1,
        "p_mae_ms": 0.25,
        "s_mae_ms": 0.25,
        "clear_median_m": 3,
        "clear_p90_m": 11,
        "weak_median_m": 12,
        "weak_p90_m": 36,
        "inside_90_percent_interval": 0.97,
        "mw_mae": 0.1,
    }
    assert [key for key in at_least if scores[key] < at_least[key]] + [
        key for key in at_most if scores[key] > at_most[key]
    ] == []


@pytest.mark.slow
def test_shale_over_the_wire_is_as_from_files(tmp_path, mosquitto):
    fracbox("process", SHALE / "site.toml", SHALE / "recording.mseed", "--out", tmp_path)
    live = over_the_wire("shale", tmp_path, mosquitto)
    assert [(e["event_id"], e["east_m"]) for e in live] == [
        (row["event_id"], float(row["east_m"])) for row in read_csv(tmp_path / "events.csv")
    ]
    write_catalogue(tmp_path / "live", as_events(live))
    assert score("shale", tmp_path / "live")["clear_recall"] >= 0.99


@pytest.mark.slow
def test_shale_from_day_one(tmp_path):
    raw = SHALE / "uncalibrated"
    fracbox("calibrate", raw / "site.toml", "--shots", raw / "shots.csv", raw / "shots.mseed", "--out", tmp_path)
    pairs = zip(read_csv(tmp_path / "receivers.csv"), read_csv(SHALE / "receivers.csv"), strict=True)
    errors = [
        abs((float(a["azimuth_deg"]) - float(b["azimuth_deg"]) + 180) % 360 - 180) for a, b in pairs if a["azimuth_deg"]
    ]
    assert len(errors) == 14 and max(errors) <= 3
    fracbox("process", tmp_path / "site.toml", SHALE / "recording.mseed", "--out", tmp_path / "out")
    assert score("shale", tmp_path / "out")["clear_median_m"] <= 4


def test_split_s_and_scattering_on_a_lateral(tmp_path):
    subprocess.run([sys.executable, REFERENCE / "jobs.py", "lateral", "1", tmp_path], check=True)
    fracbox("process", tmp_path / "site.toml", tmp_path / "recording.mseed", "--out", tmp_path / "out")
    scores = score(tmp_path, tmp_path / "out")
    assert scores["clear_recall"] >= 0.99 and scores["weak_recall"] >= 0.95
    assert scores["false"] <= 4 and scores["weak_p90_m"] <= 60
    assert scores["inside_90_percent_ellipsoid"] >= 0.85


def test_events_under_the_noise_of_a_surface_array(tmp_path):
    subprocess.run([sys.executable, REFERENCE / "jobs.py", "nodes", "1", tmp_path], check=True)
    fracbox("process", tmp_path / "site.toml", tmp_path / "recording.mseed", "--out", tmp_path / "out")
    scores = score(tmp_path, tmp_path / "out")
    assert scores["clear_recall"] == scores["weak_recall"] == 1
    assert scores["faint_recall"] >= 0.95 and scores["buried_recall"] >= 0.7
    assert scores["false"] <= 1 and scores["faint_median_m"] <= 15
    assert scores["inside_90_percent_ellipsoid"] >= 0.85 and scores["mw_mae"] <= 0.2


def test_downhole(tmp_path):
    fracbox("pick", REFERENCE / "downhole" / "event1.mseed", "--out", tmp_path)
    scores = score("downhole", tmp_path)
    assert (
        scores["p_within_5_ms"] >= 0.95
        and scores["s_within_5_ms"] >= 0.95
        and len(read_csv(tmp_path / "events.csv")) == 1
    )


def test_rutford_over_the_wire(tmp_path, mosquitto):
    write_catalogue(tmp_path, as_events(over_the_wire("rutford", tmp_path, mosquitto)))
    scores = score("rutford", tmp_path)
    assert scores["recall"] >= 0.93 and scores["epicentre_median_m"] < 60


def processed(name, folder):
    fracbox("process", REFERENCE / name / "site.toml", REFERENCE / name / "records", "--out", folder)
    return score(name, folder), read_csv(folder / "events.csv")


def test_a_real_surface_array(tmp_path):
    scores, _ = processed("yangquan", tmp_path)
    assert scores["p_within_20_ms"] >= 0.91 and scores["s_within_20_ms"] >= 0.875
    assert scores["found"] >= 0.98 and scores["doubled"] <= 1


def test_each_toc2me_record_is_one_event(tmp_path):
    scores, events = processed("toc2me", tmp_path)
    assert (scores["found"], len(events)) == (1, 2)
    assert scores["p_within_20_ms"] >= 0.94 and scores["s_within_20_ms"] >= 0.91


def test_the_sizes_of_kj_agree_with_sourcespec(tmp_path):
    sizes = {row["time"][11:19]: float(row["mw"]) for row in processed("kj", tmp_path)[1]}
    assert [sizes[time] for time in ("01:19:06", "01:20:04", "01:21:12")] == pytest.approx([1.45, 1.52, 1.03], abs=0.22)


def test_corinth_from_raw_counts_and_stationxml(tmp_path):
    """`python -m benchmarks.magnitudes` gives SourceSpec's Mw and ObsPy's ML."""
    largest = max(processed("corinth", tmp_path)[1], key=lambda row: float(row["mw"] or -9))
    assert float(largest["mw"]) == pytest.approx(2.6, abs=0.3) and float(largest["ml"]) == pytest.approx(2.5, abs=0.2)
