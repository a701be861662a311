"""`init`, `check`, `plot` and `status` with a large surface array."""

import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.image import imread

from calibration.checks import check_recording, detection_summary, expected_channels, site_warnings
from calibration.sitefile.load import load_site
from calibration.sitefile.save import save_site
from calibration.sitefile.starter import is_surface_recording, write_starter
from calibration.synthetics.surface_arrays import SurfaceJob
from calibration.synthetics.surface_sites import SurfacePlan, surface_site, without_statics
from edge.processing.waveforms.receiver_groups import ReceiverFrames
from edge.service.state import write_status
from edge.site.array import Array
from edge.site.settings import Stack
from edge.site.stacking import is_stacked
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NUMBERED, Channel, iso
from fracbox.jobs import event_gather, event_section
from tests.support.commands import fracbox, read_csv
from tests.support.scenes import small_site, with_settings, write_mseed
from tests.support.stacked import StackedJob


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    return StackedJob(tmp_path_factory.mktemp("surface"), three_component=0.1, co_located=0.1)


def headers(positions_m, codes="Z", rate_hz=500.0):
    """All that `init` reads of a recording."""
    stations = {f"T{number:03d}": tuple(position_m) for number, position_m in enumerate(positions_m, start=1)}
    rates_hz = {Channel(NUMBERED, station, "", code): rate_hz for station in stations for code in codes}
    return SimpleNamespace(rates_hz=rates_hz, positions_m=stations)


HILLS = [(500_000 + 300 * (i % 8), 6e6 + 300 * (i // 8), -800 - 3 * i) for i in range(64)]


@pytest.mark.parametrize(
    ("positions_m", "codes", "is_surface"),
    [
        (HILLS, "12Z", True),
        ([(50 * i, 0, 0) for i in range(60)], "Z", True),
        ([(0, 0, 0)] * 60, "Z", True),
        ([(0, 0, 1500 + 10 * i) for i in range(60)], "Z", False),
        ([(15 * i, 2 * i, 2000) for i in range(30)], "12Z", False),
    ],
)
def test_a_surface_array_is_told_from_a_well(positions_m, codes, is_surface):
    assert is_surface_recording(headers(positions_m, codes)) == is_surface


@pytest.mark.parametrize("recording", [None, headers(HILLS), headers(HILLS, "12Z", 50.0), headers([(0, 0, 0)] * 60)])
def test_the_starter_has_a_volume_under_the_array_and_lacks_only_what_its_user_must_give(tmp_path, recording):
    write_starter(tmp_path, recording, on_surface=True)
    site = load_site(tmp_path / "site.toml")
    position_m = site.receivers.position_m
    assert is_stacked(site)
    assert (position_m[:, :2].min(axis=0) < site.volume_m[0, :2]).all()
    assert site.volume_m[0, 2] > position_m[:, 2].max() + 500
    assert [warning.split(",")[0] for warning in site_warnings(site)] == [
        "no statics",
        "no counts_per_m_s under [sensor]",
        "no [anchor]",
    ]


def test_init_sees_a_surface_array_in_a_recording_and_its_site_passes_check(job, tmp_path):
    assert "looks like a surface array" in fracbox("init", tmp_path, job.recording).stderr
    rows = read_csv(tmp_path / "receivers.csv")
    assert {row["station"] for row in rows if row["components"] == "Z"} == job.site.vertical_only
    assert rows[0]["static_p_ms"] == ""
    assert "band_hz = [10, 60]" in (tmp_path / "site.toml").read_text()

    report = fracbox("check", tmp_path / "site.toml", job.recording, "--out", tmp_path / "out").stdout
    channels = 3 * len(rows) - 2 * len(job.site.vertical_only)
    assert "all 150 receivers are stacked" in report
    assert f"serial bandwidth: {channels} channels at 250 Hz" in report
    assert "no statics" in report
    assert imread(tmp_path / "out" / "site.png").std() > 0.02


def test_a_flag_overrules_the_recording(job, tmp_path):
    fracbox("init", tmp_path / "well", job.recording, "--well")
    fracbox("init", tmp_path / "nodes", "--surface")
    assert "[stack]" not in (tmp_path / "well" / "site.toml").read_text()
    assert "[stack]" in (tmp_path / "nodes" / "site.toml").read_text()


def test_verticals_and_shared_positions_are_no_fault_but_a_dead_or_missing_channel_is(job, tmp_path):
    site = load_site(job.site_path)
    assert not [its for its in site_warnings(site) if "azimuth" in its or "position with" in its or "statics" in its]
    assert expected_channels(site) == len({frame.channel for frame in job.frames})
    assert check_recording(site, Recording([job.recording])).warnings == []

    dead = min(site.vertical_only)
    lame = min(set(site.receivers.names) - site.vertical_only)
    frames = [
        replace(frame, samples=0 * frame.samples) if frame.channel.station == dead else frame
        for frame in job.frames
        if (frame.channel.station, frame.channel.code) != (lame, "DPN")
    ]
    recording = Recording([write_mseed(tmp_path / "faulty.mseed", frames)])
    assert check_recording(site, recording).warnings == [f"dead: {dead}.Z", f"absent: {lame}.1"]


def test_check_says_why_a_site_is_not_stacked_and_then_wants_no_statics():
    site = with_settings(without_statics(surface_site(SurfacePlan(receivers=60), 0)), stack=Stack(enabled=False))
    assert "[stack] turns it off" in detection_summary(site)
    assert not any("statics" in warning for warning in site_warnings(site))
    assert "48 receivers at the surface" in detection_summary(small_site())


def test_an_event_with_no_picks_is_drawn_from_its_origin(job, tmp_path):
    plot = "plot", job.catalogue, job.recording, "--event", job.buried.event_id, "--out", tmp_path
    assert "--site" in fracbox(*plot, status=2).stderr
    assert imread(fracbox(*plot, "--site", job.site_path).stdout.strip()).std() > 0.02


def test_the_stack_needs_the_right_origin_and_mechanism(job):
    def peak(**changes):
        section = event_section(replace(job.clear, **changes), [job.recording], job.site)
        return np.abs(section.stacks(1).whole).max()

    reversed_slip = replace(job.clear.mechanism, strike_deg=85.0, moment_tensor=None)
    assert peak() > 2 * peak(mechanism=reversed_slip)
    assert peak() > 2 * peak(position_m=(150.0, 120.0, 2050.0))


def test_with_no_site_the_networks_see_only_a_few_receivers(job):
    names, gather = event_gather(job.clear, [job.recording], None, (10, 60), None)
    assert len(names) == len(gather.traces) == 24


def test_numbered_traces_keep_their_receivers_in_any_group(job):
    array = Array.of_site(job.site)
    numbers = {name: number for number, name in enumerate(array.receivers.names, start=1)}
    named = [frame for frame in job.frames if frame.channel.code == "DPZ"]
    numbered = [
        replace(its, channel=Channel(NUMBERED, f"T{numbers[its.channel.station]:03d}", "", "Z")) for its in named
    ]
    chosen = np.array([149, 3, 77])
    noise = [ReceiverFrames(frames, array).traces(chosen).noise for frames in (named, numbered)]
    assert noise[0][:, 2].all()
    assert (noise[0] == noise[1]).all()


def test_status_stays_short(tmp_path):
    names = [f"N{number:04d}" for number in range(4096)]
    status = {"site": "pad", "box": "box", "state": "degraded", "problems": [], "time": iso(time.time_ns())}
    write_status(tmp_path, status | {"channels": {"dead": names}, "noise_counts": dict.fromkeys(names, 12.0)})
    shown = fracbox("status", "--state", tmp_path, status=None).stdout
    assert shown.count("and 4076 more") == 2
    assert len(shown) < 1000


def test_a_burst_on_one_receiver_does_not_hide_the_stack(job):
    section = event_section(job.buried, [job.recording], job.site)
    traces = section.traces.copy()
    traces[70] *= 1000
    quiet, burst = (its.stacks(1).whole for its in (section, replace(section, traces=traces)))
    assert np.corrcoef(quiet, burst)[0, 1] > 0.99


def test_workers_keep_the_mechanisms_and_the_picks_methods(tmp_path):
    stage = SurfaceJob(SurfacePlan(receivers=100), seconds=50)
    stage.add_stage(4, (-3.0, 15.0))
    inputs = save_site(stage.site, tmp_path), write_mseed(tmp_path / "stage.mseed", stage.frames())
    fracbox("process", *inputs, "--out", tmp_path / "one")
    fracbox("process", *inputs, "--out", tmp_path / "two", "--workers", 2)
    assert read_csv(tmp_path / "one" / "mechanisms.csv")
    assert "stack" in {row["method"] for row in read_csv(tmp_path / "one" / "picks.csv")}
    for name in "events.csv", "picks.csv", "mechanisms.csv":
        assert (tmp_path / "two" / name).read_text() == (tmp_path / "one" / name).read_text()
