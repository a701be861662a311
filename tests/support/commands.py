"""The command, as users run it."""

import csv
import subprocess
import sys

from typer.testing import CliRunner

from fracbox.cli import app
from fracbox.demo.broker import child
from tests.support.network import PATIENCE_S

FRACBOX = [sys.executable, "-m", "fracbox"]


def fracbox(*arguments, status=0, command=FRACBOX, **options):
    words = [*command, *map(str, arguments)]
    done = subprocess.run(words, capture_output=True, text=True, timeout=4 * PATIENCE_S, **options)
    assert status in (None, done.returncode), done.stderr
    assert "Traceback" not in done.stderr
    return done


def in_process(*arguments):
    """For commands that import torch, which takes seconds. Their errors are raised."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def background(log, *arguments, command=FRACBOX, **options):
    return child([*command, *map(str, arguments)], log, grace_s=PATIENCE_S, **options)


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))
