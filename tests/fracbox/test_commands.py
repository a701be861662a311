import json

import pytest
from matplotlib.image import imread

import fracbox as api
from edge.catalogue.csv_files import write_catalogue
from fracbox.cli import spread_lists
from reporting.exchange.reading import read_catalogue
from tests.support.commands import fracbox, read_csv
from tests.support.payloads import compare
from tests.support.scenes import simulate, write_mseed


def assert_is_a_picture(path):
    assert 0.02 < (imread(path)[..., :3] < 0.9).any(axis=-1).mean() < 0.6


def test_the_public_names():
    assert sorted(api.__all__) == [
        "Estimate",
        "Event",
        "FracboxError",
        "Pick",
        "Size",
        "__version__",
        "pick",
        "process",
    ]


def test_process_evaluate_and_plot(stage, tmp_path):
    out, before = tmp_path / "out", sorted(stage.site.parent.iterdir())
    assert len(fracbox("process", stage.site, stage.recording, "--out", out, "--mc-passes", 4).stdout.splitlines()) == 6
    assert (
        (out / "events.csv")
        .read_text()
        .startswith("event_id,time,east_m,north_m,depth_m,sigma_east_m,sigma_north_m,sigma_depth_m,mw,flags,")
    )
    assert (out / "picks.csv").read_text().startswith("event_id,station,phase,time,sigma_s,probability,")
    write_catalogue(tmp_path / "truth", stage.simulation.truth)
    scores = json.loads(fracbox("evaluate", out, "--reference", tmp_path / "truth", "--out", tmp_path).stdout)
    assert (
        (scores["recall"], scores["unmatched"]) == (1, 0) and scores["median_m"] < 10 and scores["p_mean_error_ms"] < 1
    )
    event = read_csv(out / "events.csv")[0]["event_id"]
    fracbox("plot", out, "--site", stage.site, "--out", tmp_path)
    fracbox("plot", out, stage.recording, "--event", event, "--out", tmp_path)
    for name in ("comparison", "catalogue", event):
        assert_is_a_picture(tmp_path / f"{name}.png")
    assert sorted(stage.site.parent.iterdir()) == before


def test_pick_needs_no_site(stage, tmp_path):
    fracbox("pick", stage.recording, "--out", tmp_path, "--band", 20, 300)
    scores = compare(stage.simulation.truth, read_catalogue(tmp_path)).scores()
    assert (scores["recall"], scores["unmatched"], scores["s_found"]) == (1, 0, 1) and scores["p_found"] > 0.9
    assert [event.position_m for event in api.pick(stage.recording)] == [None] * 6


def test_an_empty_catalogue_says_why(stage, tmp_path):
    quiet = write_mseed(tmp_path / "quiet.mseed", simulate([], 2).frames())
    assert (
        "no events: nothing stood out of the noise" in fracbox("process", stage.site, quiet, "--out", tmp_path).stderr
    )
    assert read_csv(tmp_path / "events.csv") == []


def test_init_then_check(stage, tmp_path):
    fracbox("init", tmp_path / "new", stage.recording)
    report = fracbox("check", tmp_path / "new" / "site.toml", stage.recording, "--out", tmp_path).stdout
    assert (
        "8 receivers" in report
        and "no azimuths" in report
        and "24 channels at 2000 Hz as miniseed need up to 2.21 Mbaud" in report
    )
    assert_is_a_picture(tmp_path / "site.png")
    assert "would be lost" in fracbox("init", tmp_path / "new", status=2).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("process {site} none.mseed --out {out}", "none.mseed: No such file"),
        ("process none.toml {record} --out {out}", "none.toml: No such file"),
        ("process {site} {record} --out {record}/x", "Not a directory"),
        ("process {site} {record} --out {out} --models {out}", "manifest.json"),
        ("process {site} {record} --out {out} --backend tensorrt", "back end tensorrt"),
        ("pick {record} --out {out} --band 100 5", "--band: give the smaller value first"),
        ("pick {record} --out {out} --band 900 4000", "holds nothing of the band"),
        ("simulate {record} --link {site}", "no link to a pseudo-terminal"),
        ("simulate {record} --link {out}/tty --fault fire=1", "NAME=CHANCE"),
        ("run {site} --port no://x --broker mqtt://127.0.0.1:1 --state {out}", "port no://x"),
        ("status --state {out}", "no status"),
        ("train resnet --out {out}", "choose from seisformer"),
        ("evaluate {out} --reference {out}", "no catalogue"),
    ],
)
def test_bad_input_exits_2_with_its_cause(stage, tmp_path, arguments, message):
    words = arguments.format(site=stage.site, record=stage.recording, out=tmp_path).split()
    assert message in fracbox(*words, status=2).stderr


def test_several_ports_follow_one_flag():
    assert (
        " ".join(spread_lists(["run", "--port", "a", "b", "s.toml", "--state", "d"]))
        == "run --port a --port b s.toml --state d"
    )
