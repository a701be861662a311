"""The command, as users run it."""

import csv
import subprocess
import sys

from typer.testing import CliRunner

from fracbox.cli import app
from fracbox.demo.broker import child

FRACBOX = [sys.executable, "-m", "fracbox"]


def fracbox(*arguments, status=0, **options):
    done = subprocess.run([*FRACBOX, *map(str, arguments)], capture_output=True, text=True, timeout=400, **options)
    assert status in (None, done.returncode), done.stderr
    assert "Traceback" not in done.stderr
    return done


def in_process(*arguments):
    """For commands that import torch, which takes seconds. Their errors are raised."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def background(log, *arguments, **options):
    return child([*FRACBOX, *map(str, arguments)], log, **options)


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))
