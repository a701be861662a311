"""Releases, from the office to a running box."""

import os
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from datetime import datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pytest

from calibration.sitefile.load import load_site
from calibration.sitefile.save import save_site
from edge.inference.bundle import open_bundle
from edge.service.updates.agent import starting_pipeline
from edge.service.updates.install import Installer
from edge.service.updates.ledger import Ledger
from edge.service.updates.releases import KEY, MAX_FILE_BYTES, UpdateError
from edge.service.updates.sources import Folder
from fracbox.releases import PipelineBuilder
from tests.support.commands import background, fracbox
from tests.support.network import Subscriber, until
from tests.support.releasing import Office, variant, web_server
from tests.support.rig import PatientRig
from tests.support.scenes import PLACES, assert_all_found, quake, simulate, write_mseed

OLD = open_bundle().manifest.version


@pytest.fixture(scope="module")
def new(tmp_path_factory):
    return variant(tmp_path_factory.mktemp("bundles") / "new")


@pytest.fixture
def office(tmp_path):
    return Office(tmp_path)


@pytest.fixture
def update(office, tmp_path):
    def run(*more, where=office.folder, status=0):
        done = fracbox(
            "update", "--from", where, "--root", office.root, "--state", tmp_path / "state", *more, status=status
        )
        return done.stdout + done.stderr

    return run


def started(stage, state):
    """The model that a box would start with."""
    return starting_pipeline(Ledger(state), PipelineBuilder(stage.simulation.site, state).build)[0].pickers.version


@pytest.mark.parametrize("link", ["web", pytest.param("mqtt", marks=pytest.mark.slow)])
def test_an_update_in_mid_stream(stage, office, new, mosquitto, tmp_path, link):
    simulation, rig = (
        simulate([quake(0.7 + i, PLACES[i % 6]) for i in range(24)], 25),
        PatientRig(tmp_path, stage.site, mosquitto.url),
    )
    frames = list(simulation.frames(200))
    most, rest = (
        write_mseed(tmp_path / f"{i}.mseed", part) for i, part in enumerate((frames[: 24 * 205], frames[24 * 205 :]))
    )
    with (
        Subscriber(mosquitto) as subscriber,
        web_server(office.folder) as server,
        background(tmp_path / "serve.log", "release", "serve", office.folder, "--broker", mosquitto.url),
        rig.box("--update-from", server.url if link == "web" else "mqtt", "--update-root", office.root),
    ):
        with rig.playing(most) as digitizer:
            until(subscriber.ids)
            office.release(new)
            subscriber.status(lambda s: s["model_version"] == new.manifest.version)
            digitizer.wait()
        rig.play(rest)
        until(lambda: len(subscriber.ids()) >= 24)
        status = subscriber.status(lambda s: s["update"]["release"] == 1)
    events = subscriber.payloads("event")
    assert_all_found(simulation, events)
    versions = [event["model_version"] for event in events]
    assert versions == sorted(versions, key=[OLD, new.manifest.version].index) and versions[0] == OLD != versions[-1]
    assert status["update"]["on_trial"] and status["disk"]["lost_bytes"] == 0
    assert (
        link == "mqtt" or sum("targets/files" in path for path, _ in server.requests) == 3
    )  # weights, known pairs, manifest


def spoil(office, new, how, folder):
    blob = office.folder / "targets" / "files" / new.manifest.sha256["mdnet-1.weights"]
    if how in ("nan", "nothing"):
        new = variant(folder / how, lambda weights: weights * (np.nan if how == "nan" else 0), "seisformer")
    office.release(new)
    targets = office.targets()
    entry = targets.unrecognized_fields[KEY]["releases"][-1]
    if how == "altered":
        blob.write_bytes(b"x" + blob.read_bytes()[1:])
    elif how == "endless":
        blob.write_bytes(blob.read_bytes() * 3)
    elif how == "oversized":
        targets.targets[f"files/{blob.name}"].length = MAX_FILE_BYTES + 1
    elif how in ("path", "code"):
        entry["bundle"]["../../../outside.json" if how == "path" else "model.py"] = blob.name
    elif how == "clock":
        entry["published"] = (datetime.now(timezone.utc) + timedelta(days=400)).isoformat()
    office.commit(targets, -1 if how == "expired" else 30)
    if how == "keys":
        (stranger := Office(folder / "stranger")).release(new)
        shutil.copytree(stranger.folder, office.folder, dirs_exist_ok=True)


@pytest.mark.parametrize(
    ("how", "reason"),
    [
        ("altered", "not what was signed"),
        ("endless", "larger than was signed"),
        ("keys", "not signed with the keys"),
        ("expired", "has expired by this clock"),
        ("clock", "set the clock"),
        ("oversized", "over the limit"),
        ("path", "outside.json' is not allowed"),
        ("code", "model.py' is not allowed"),
        ("nan", "known outputs"),
        ("nothing", "simulated events it finds 0"),
    ],
)
def test_refused_with_the_old_model_still_there(stage, office, new, update, tmp_path, how, reason):
    spoil(office, new, how, tmp_path)
    with web_server(office.folder) as server:
        assert reason in update(where=server.url, status=2)
    assert started(stage, tmp_path / "state") == OLD
    assert not list(tmp_path.rglob("outside.json"))


def test_a_running_box_reports_a_refusal_and_goes_on(stage, office, new, mosquitto, tmp_path):
    spoil(office, new, "nothing", tmp_path)
    rig = PatientRig(tmp_path, stage.site, mosquitto.url)
    with Subscriber(mosquitto) as subscriber, rig.box("--update-from", office.folder, "--update-root", office.root):
        assert (
            "1"
            in subscriber.status(lambda s: "release 1 is refused" in (s["update"]["refusal"] or ""))["update"][
                "rejected"
            ]
        )
        rig.play(stage.recording)
        until(lambda: subscriber.ids() == stage.ids)
    assert {event["model_version"] for event in subscriber.payloads("event")} == {OLD}


def test_the_commands_from_init_to_rollback(stage, new, tmp_path):
    repo, state, keys = tmp_path / "repo", tmp_path / "state", ("--keys", tmp_path / "keys")
    fracbox("release", "init", repo, *keys)
    update = ("update", "--root", shutil.copy(repo / "root.json", tmp_path), "--state", state, "--box", "one", "--from")
    fracbox("release", "publish", repo, new.folder, *keys, "--box", "two")
    assert "no newer release" in fracbox(*update, repo).stdout
    earlier = shutil.copytree(repo, tmp_path / "earlier")
    fracbox("release", "rotate", repo, *keys)
    fracbox("release", "publish", repo, new.folder, *keys, "--box", "one")
    assert "release 2 is installed" in fracbox(*update, repo).stdout
    assert started(stage, state) == new.manifest.version
    assert "not signed with the keys" in fracbox(*update, earlier, status=2).stderr  # those keys are revoked
    replayed = shutil.copytree(repo, tmp_path / "replayed")
    fracbox("release", "renew", repo, *keys)
    fracbox(*update, repo)
    assert "older than one that this box has already seen" in fracbox(*update, replayed, status=2).stderr
    assert f"release 2: model {new.manifest.version}" in fracbox("models", "list", "--state", state).stdout
    fracbox("models", "rollback", "--state", state)
    assert started(stage, state) == OLD
    assert "rolled back by hand" in fracbox(*update, repo, status=2).stderr
    assert {path.stat().st_mode & 0o777 for path in keys[1].iterdir()} == {0o600}


def test_a_calibration_keeps_the_model_and_moves_the_events(stage, office, new, update, mosquitto, tmp_path):
    site, rig = stage.simulation.site, PatientRig(tmp_path, stage.site, mosquitto.url)
    moved = save_site(
        replace(site, receivers=replace(site.receivers, position_m=site.receivers.position_m + np.array([20, 0, 0]))),
        tmp_path / "moved",
    )
    office.release(new)
    fracbox("release", "publish", office.folder, "--calibration", moved, "--keys", tmp_path / "keys")
    with Subscriber(mosquitto) as subscriber, rig.box():
        subscriber.status()
        assert "release 2 is installed" in update()
        subscriber.status(lambda s: s["update"]["release"] == 2 and s["model_version"] == new.manifest.version)
        rig.play(stage.recording)
        until(lambda: len(subscriber.ids()) == 6)
    events = subscriber.payloads("event")
    assert [e["east_m"] - row["east_m"] for e, row in zip(events, stage.rows, strict=True)] == pytest.approx(
        [20] * 6, abs=3
    )
    assert events[0]["model_version"] == new.manifest.version


def test_a_link_cut_at_half_resumes_from_there(office, new, update):
    office.release(new)
    with web_server(office.folder) as server:
        server.cut = True
        assert "cut short" in update(where=server.url, status=2)
        server.cut = False
        assert "is installed" in update(where=server.url)
    size = (new.folder / "mdnet-1.weights").stat().st_size
    assert [offset for path, offset in server.requests if new.manifest.sha256["mdnet-1.weights"] in path] == [
        0,
        size // 2,
    ]


KILLER = """
import os, sys
from pathlib import Path
from edge.service.updates.install import Installer
from edge.service.updates.ledger import Ledger
from edge.service.updates.sources import Folder
state, repo, root, step = sys.argv[1:]
def report(text):
    if step in text: os.kill(os.getpid(), 9)
if step == "writing the ledger":
    rename = Path.replace
    Path.replace = lambda a, b: report(step * ('"on_trial": true' in a.read_text())) or rename(a, b)
vet = lambda *_: report("vetting")
Installer(Ledger(Path(state)), Folder(Path(repo)), Path(root), None, None, vet, report).install_newest()
"""


def test_kill_9_at_each_step_leaves_a_whole_model(stage, office, new, tmp_path):
    office.release(new)
    for step in (
        "checking",
        "fetching release 1: 5",
        "staging",
        "trying",
        "vetting",
        "activating",
        "writing the ledger",
        "cleaning up",
    ):
        assert (
            subprocess.run(
                [sys.executable, "-c", KILLER, tmp_path / "state", office.folder, office.root, step]
            ).returncode
            == -9
        ), step
        assert started(stage, tmp_path / "state") == (new.manifest.version if step == "cleaning up" else OLD)


def test_a_release_that_keeps_dying_or_is_damaged_is_rolled_back(stage, office, new, update, tmp_path):
    state = tmp_path / "state"
    office.release(new)
    update()
    assert [started(stage, state) for _ in range(4)] == [new.manifest.version] * 3 + [OLD]
    office.release(new)
    update()
    (state / "updates/releases/2/bundle/mdnet-2.weights").write_bytes(b"")
    assert started(stage, state) == OLD
    assert [reason[:15] for reason in Ledger(state).read().rejected.values()] == ["the box died 3 ", "it cannot start"]


def calibrate(office, site, folder, bundle=None):
    """Publish the site with every receiver 20 m further east, and faster rock."""
    receivers = replace(site.receivers, position_m=site.receivers.position_m + np.array([20, 0, 0]))
    save_site(
        replace(site, receivers=receivers, model=replace(site.model, speed_m_s=site.model.speed_m_s + 50)), folder
    )
    office.publish([], sorted(folder.iterdir()), site.settings.name, None, 30)


def installer(office, state, own=None):
    def acceptance_test(_bundle, site_file):
        PipelineBuilder(own and load_site(own), state).site_of(site_file)

    return Installer(
        Ledger(state), Folder(office.folder), Path(office.root), "simulated", "box-1", acceptance_test, lambda _: None
    )


@pytest.mark.parametrize("edit", ["none", "moved", "removed", "velocities"])
@pytest.mark.parametrize("noted", [True, False], ids=["", "installed by an earlier fracbox"])
def test_the_crews_edit_outlasts_a_calibration_and_the_model_stays(stage, office, new, tmp_path, edit, noted):
    site, state = stage.simulation.site, tmp_path / "state"
    own = save_site(site, tmp_path / "own")
    calibrate(office, site, tmp_path / "calibrated")
    installer(office, state, own).install_newest()
    if not noted:
        next(state.rglob("basis.json")).unlink()
    table = own.with_name("velocity.csv" if edit == "velocities" else "receivers.csv")
    header, first, *rest = table.read_text().splitlines(keepends=True)
    changed = {"moved": first.replace("R01,0,", "R01,5,"), "removed": "", "velocities": first.replace("0,", "-10,", 1)}
    if edit != "none":
        table.write_text("".join([header, changed[edit], *rest]))
        os.utime(table, (time.time() + 60,) * 2)  # a file's time has steps, and a fast machine stays within one
    office.release(new)
    installer(office, state, own).install_newest()
    pipeline, release = starting_pipeline(Ledger(state), PipelineBuilder(load_site(own), state).build)
    running = pipeline.locator.site
    assert (release.number, pipeline.pickers.version) == (2, new.manifest.version)
    others_m = 0 if edit in ("moved", "removed") and not noted else 20  # a file's time cannot tell which row
    first_m = {"moved": [5], "removed": []}.get(edit, [20])
    assert running.receivers.position_m[:, 0].tolist() == first_m + [others_m] * 7
    assert (running.model.speed_m_s == site.model.speed_m_s + 50 * (edit != "velocities")).all()
    assert bool(running.conflicts) == (edit != "none")


def test_a_rollback_takes_the_release_whose_model_was_inherited(stage, office, new, tmp_path):
    office.release(new)
    calibrate(office, stage.simulation.site, tmp_path / "calibrated")
    updates = installer(office, tmp_path / "state")
    assert updates.install_newest().bundle
    with updates.ledger.change() as entries:
        entries.roll_back("deaf")
    with pytest.raises(UpdateError, match="deaf"):
        updates.install_newest()
    assert updates.ledger.read().active is None
    office.release(new)
    assert updates.install_newest().number == 3


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can leave files of another owner")
def test_an_update_by_root_leaves_the_state_to_the_service(office, new, update, tmp_path):
    (tmp_path / "state").mkdir()
    os.chown(tmp_path / "state", 65534, 65534)
    office.release(new)
    update()
    fracbox("models", "rollback", "--state", tmp_path / "state")
    owners = {path.stat().st_uid for path in (tmp_path / "state").rglob("*")}
    assert owners == {65534} and (tmp_path / "state/updates/ledger.json").exists()
