"""`make gpu-check`, rehearsed on the CPU."""

import importlib.util
import json
import os
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

from edge.inference.backend import OnnxGraph
from edge.inference.bundle import open_bundle
from edge.inference.tensorrt.device import Device
from export.gpu_check.__main__ import run_apart
from export.gpu_check.half import HalfGraph
from export.gpu_check.memory import check_copies
from export.gpu_check.parts import PARTS, Settings, run_part
from tests.support.network import ROOT

TINY = Settings(steps=1, events=1, allow_cpu=True)
STANDINS = ROOT / "tests/support/standins"
COMMAND = sys.executable, "-m", "export.gpu_check"
# The same, but what takes seconds to import is imported once, and not by each part.
PRELOADED = (
    sys.executable,
    "-c",
    "import torch._dynamo, export.gpu_check.training, export.gpu_check.__main__ as m; m.main()",
)


def check(folder, *words, command=COMMAND, **environment):
    command = [*command, "--out", folder / "check.json", "--minutes", "600", *words]
    env = os.environ | {"CUDA_VISIBLE_DEVICES": ""} | environment
    done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)
    assert "Traceback" not in done.stderr
    return done.returncode, json.loads((folder / "check.json").read_text())["parts"]


@pytest.mark.parametrize(
    ("parts", "passed"),
    [(["[!p]*"], 7), pytest.param(["published-*"], 5, marks=pytest.mark.slow)],
    ids=["small", "published"],
)
def test_the_check_runs_to_its_end_on_the_cpu(tmp_path, parts, passed):
    status, results = check(tmp_path, *parts, "--allow-cpu", "--steps", "1", "--events", "1", command=PRELOADED)
    needs_gpu = [results.pop(name) for name in ("memory", "backend-tensorrt", "backend-cuda") if name in results]
    assert all(result["status"] == "skipped" and result["reason"] for result in needs_gpu)
    assert [(result["status"], result["device"]) for result in results.values()] == [("passed", "cpu")] * passed, (
        results
    )
    assert status == 0


@pytest.mark.slow
def test_a_back_end_is_tested_and_timed_beside_the_cpu(tmp_path):
    standin = {"PYTHONPATH": str(STANDINS), "STANDIN_LOG": str(tmp_path / "log"), "STANDIN_VERSION": "10.3.0"}
    status, results = check(tmp_path, "backend-tensorrt", **standin)
    assert status == 0, results
    assert [its["backend"] for its in results["backend-tensorrt"]["bench"].values()] == ["tensorrt", "cpu"]


def test_with_no_libraries_every_part_is_skipped_and_that_is_no_success(tmp_path):
    status, results = check(tmp_path, command=(sys.executable, "-S", *COMMAND[1:]), PYTHONPATH="")
    assert status == 1 and list(results) == list(PARTS)
    assert all(its["status"] == "skipped" and its["reason"].endswith("is not installed") for its in results.values())


def test_parts_that_time_leaves_out_are_listed(tmp_path):
    assert check(tmp_path, "half", "--minutes", "0") == (1, {"half": {"status": "not reached"}})


@pytest.mark.parametrize("name", ["half", "recipe", "small-qnet"])
def test_the_cpu_never_stands_in_for_a_gpu_unasked(tmp_path, monkeypatch, name):
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    result = run_part(name, Settings(1, 1, allow_cpu=False), tmp_path)
    assert result["status"] == "skipped" and "has no CUDA device" in result["reason"]


@pytest.mark.parametrize(
    ("part", "limit_s", "reason"),
    [
        (lambda *_: os._exit(7), 600, "ended with status 7"),
        (lambda *_: time.sleep(600), 0.1, "was stopped after"),
        (lambda *_: 1 / 0, 600, "ZeroDivisionError"),
    ],
)
def test_a_part_that_crashes_hangs_or_raises_has_failed(monkeypatch, part, limit_s, reason):
    monkeypatch.setitem(PARTS, "half", part)
    result = run_apart("half", TINY, limit_s)
    assert result["status"] == "failed" and reason in result["reason"]


@pytest.mark.parametrize("name", ["seisformer", "mdnet-1"])
def test_no_step_of_the_half_networks_is_in_single_precision(name):
    made = []

    class StrongMotionTrigger(TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), options=None):
            result = function(*arguments, **(options or {}))
            if isinstance(result, torch.Tensor) and result.is_floating_point():
                made.append(result.dtype)
            return result

    bundle = open_bundle()
    graph = HalfGraph(bundle, name, torch.device("cpu"))
    with StrongMotionTrigger():
        graph.run({key.removeprefix("in."): array[:1] for key, array in bundle.arrays(name).items()})
    assert len(made) > 50 and set(made[:-2]) == {torch.float16}  # the last two make the answer single again


def test_half_networks_whose_picks_are_late_fail_the_check(tmp_path, monkeypatch):
    class Late(OnnxGraph):
        def __init__(self, bundle, name, _device):
            super().__init__(bundle.folder / bundle.network(name).graph, "cpu")

        def run(self, inputs):
            return np.roll(super().run(inputs), 3, axis=-1)

    monkeypatch.setattr("export.gpu_check.half.HalfGraph", Late)
    result = run_part("half", TINY, tmp_path)
    assert result["status"] == "failed"
    assert "known outputs" in result["reason"] and "within one sample" in result["reason"]
    assert min(pick["shift_samples"] for pick in result["picks_beyond_one_sample"]) > 1


@pytest.mark.parametrize("fault", [None, "move", "wait"])
def test_the_check_of_device_memory_finds_a_copy_that_is_not_made(tmp_path, monkeypatch, fault):
    spec = importlib.util.spec_from_file_location("runtime", STANDINS / "cuda/bindings/runtime.py")
    spec.loader.exec_module(runtime := importlib.util.module_from_spec(spec))
    monkeypatch.setitem(sys.modules, "cuda.bindings.runtime", runtime)
    monkeypatch.setenv("STANDIN_LOG", str(tmp_path / "log"))
    if fault:
        monkeypatch.setattr(Device, fault, lambda *_: None)
    assert all(check_copies(Device()).values()) == (fault is None)
