"""Commands side by side, workers whose parent is killed, and what the libraries would send."""

import os
import select
import signal
import subprocess
import sys
from contextlib import suppress

import pytest
from typer.main import get_command

from firmware_bridge.errors import StateError
from fracbox.cli import app
from tests.support.commands import FRACBOX, fracbox, in_process
from tests.support.network import PATIENCE_S

WITH_OUT = [
    name for name, command in get_command(app).commands.items() if any("--out" in its.opts for its in command.params)
]


def test_no_command_writes_to_a_folder_that_another_is_writing(stage, tmp_path):
    site, out = tmp_path / "site.toml", tmp_path / "out"
    os.mkfifo(site)  # the first command waits here for its site file
    with subprocess.Popen([*FRACBOX, "process", site, stage.recording, "--out", out]) as first, site.open("w"):
        try:
            assert {"process", "pick", "export", "report", "train", "finetune", "check", "evaluate"} < set(WITH_OUT)
            for name in WITH_OUT:
                with pytest.raises(StateError, match="another fracbox is writing to this folder"):
                    in_process(name, "--out", out)
        finally:
            first.kill()
    fracbox("check", stage.site, "--out", out)
    assert [path.name for path in out.iterdir()] == ["site.png"]


def test_a_command_that_fails_leaves_no_folder(tmp_path):
    fracbox("export", tmp_path / "none", "--out", tmp_path / "a" / "b", status=2)
    assert not list(tmp_path.iterdir())


# Each starts workers that would never end by themselves, says so, and waits to be killed.
PARENTS = {
    "workers": """
import itertools, time, types
from fracbox.cluster.workers import parts_from_forks
run = types.SimpleNamespace(parts=lambda pipeline: itertools.repeat((0, {})))
parts = parts_from_forks([run, run], types.SimpleNamespace(fresh=lambda: None), 2)
next(parts)
""",
    "the process pool": """
from edge.streaming.process_pool import ProcessPool
ProcessPool([], 2)
""",
    "the demo's programs": """
import pathlib, sys
from fracbox.demo.broker import child
running = child(["sleep", "1000"], pathlib.Path("log"), pass_fds=[int(sys.argv[1])])
running.__enter__()
""",
}


@pytest.mark.parametrize("kind", PARENTS)
def test_workers_end_when_their_parent_is_killed(kind, tmp_path):
    ended, inherited = os.pipe()  # it reads as ended when no process has the other end
    script = PARENTS[kind] + "print('started', flush=True); import time; time.sleep(1000)"
    options = {"pass_fds": [inherited], "start_new_session": True, "stdout": subprocess.PIPE, "cwd": tmp_path}
    with subprocess.Popen([sys.executable, "-c", script, str(inherited)], **options) as parent:
        try:
            os.close(inherited)
            assert parent.stdout.readline() == b"started\n"
            parent.kill()
            assert select.select([ended], [], [], PATIENCE_S)[0]
        finally:
            os.close(ended)
            with suppress(ProcessLookupError):
                os.killpg(parent.pid, signal.SIGKILL)


# It stops short of loading onnxruntime, so that even a failure of this test reports nothing to anyone.
AT_THE_IMPORT = """
import os, sys
def hook(event, arguments):
    if event == "import" and arguments[0] == "onnxruntime":
        print(os.environ.get("ORT_DISABLE_TELEMETRY"), flush=True)
        os._exit(0)
sys.addaudithook(hook)
"""


@pytest.mark.parametrize(
    ("code", "given", "seen"),
    [
        ("import fracbox; fracbox.pick('none')", None, "1"),
        ("from fracbox.cli import app; app(['selftest'])", "", "1"),
        ("import fracbox.cluster.spread", None, "1"),
        ("import export.classifier.train", None, "1"),
        ("import export.bundling.int8", None, "1"),
        ("import control_room.opening", None, "1"),
        ("import fracbox.jobs", "0", "0"),
    ],
)
def test_onnxruntimes_telemetry_is_off_unless_it_is_asked_for(code, given, seen):
    environment = os.environ | {"ORT_DISABLE_TELEMETRY": given}
    environment = {name: value for name, value in environment.items() if value is not None}
    said = subprocess.check_output([sys.executable, "-c", AT_THE_IMPORT + code], env=environment, text=True)
    assert said == f"{seen}\n"
