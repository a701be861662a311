"""A user's own module that has the name of one of our packages."""

import subprocess
import sys

import pytest

from tests.support.commands import fracbox


def run_beside(folder, name, stage):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).touch()
    script = folder / "script.py"
    script.write_text(f"import fracbox\nfracbox.process({str(stage.site)!r}, {str(stage.recording)!r})\n")
    return subprocess.run([sys.executable, script], capture_output=True, text=True)


@pytest.mark.parametrize("name", ["calibration.py", "calibration/__init__.py", "edge.py"])
def test_the_file_that_is_in_the_way_is_named(tmp_path, stage, name):
    last_line = run_beside(tmp_path, name, stage).stderr.splitlines()[-1]
    assert f"{tmp_path / name} hides fracbox's own package" in last_line


def test_one_that_is_not_in_the_way_does_no_harm(tmp_path, stage):
    assert run_beside(tmp_path, "export.py", stage).returncode == 0


def test_a_command_exits_2(tmp_path):
    (tmp_path / "export.py").touch()
    said = fracbox("train", "seisformer", "--out", "out", "--minutes", 1, status=2, cwd=tmp_path).stderr
    assert "export.py hides" in " ".join(said.split())
