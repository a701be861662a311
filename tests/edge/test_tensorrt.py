"""What can be shown about TensorRT with no GPU."""

import os
from dataclasses import replace

import numpy as np
import pytest
from onnx import TensorProto, helper

from calibration.synthetics.surface_arrays import SurfaceJob, SurfaceSource
from calibration.synthetics.surface_files import save_job
from calibration.synthetics.surface_sites import SurfacePlan
from edge.inference.backend import OnnxGraph
from edge.inference.bundle import DEFAULT, MEMBERS, SCANNER, open_bundle
from edge.inference.stack_graph import STACK_GRAPH, input_shapes
from firmware_bridge.frames import from_iso
from tests.support.commands import fracbox, read_csv
from tests.support.half import (
    HalfGraph,
    assert_engine_builds,
    assert_tensorrt_accepts,
    assert_tensorrt_builds,
    rounding_session,
)
from tests.support.network import ROOT
from tests.support.payloads import compare
from tests.support.scenes import PLACES, locate, quake, simulate, write_mseed


@pytest.mark.parametrize(
    "path", sorted(set(DEFAULT.glob("*.onnx")) - set(DEFAULT.glob("*.int8.onnx"))), ids=lambda path: path.name
)
def test_graphs_use_only_what_tensorrt_10_3_accepts(path):
    assert_tensorrt_accepts(path)


@pytest.mark.parametrize("name", [SCANNER, *MEMBERS])
def test_nvidias_own_builder_builds_every_graph(name, tmp_path):
    assert_tensorrt_builds(open_bundle(), name, tmp_path)


def test_the_half_arithmetic_of_these_tests_overflows_as_it_should():
    nodes = [helper.make_node("Cast", ["x"], ["h"], to=TensorProto.FLOAT16), helper.make_node("Mul", ["h", "h"], ["m"])]
    nodes += [helper.make_node("Div", ["m", "h"], ["d"]), helper.make_node("Cast", ["d"], ["y"], to=TensorProto.FLOAT)]
    x, y = (helper.make_tensor_value_info(name, TensorProto.FLOAT, [2]) for name in "xy")
    model = helper.make_model(
        helper.make_graph(nodes, "g", [x], [y]), opset_imports=[helper.make_opsetid("", 17)], ir_version=8
    )
    assert rounding_session(model).run(None, {"x": np.array([2, 300], np.float32)})[0].tolist() == [2, np.inf]


@pytest.fixture(scope="module")
def halves(pickers):
    scanner, *members = (HalfGraph(DEFAULT / f"{name}.fp16.onnx") for name in ("seisformer", *MEMBERS))
    return replace(pickers, scanner=scanner, members=tuple(members))


def test_half_precision_gives_the_same_events_and_picks(pickers, halves):
    simulation = simulate([quake(0.6 + 1.5 * i, PLACES[i], snr) for i, snr in enumerate((12, 100, 3000, 1e6))], 6.5)
    simulation.counts[2], simulation.counts[5, 0] = 0, 0
    assert np.abs(simulation.counts).max() > 2**23
    single, half = locate(simulation, pickers), locate(simulation, halves)
    comparison = compare(single, half)
    assert len(comparison.pairs) == len(single) == len(half) >= 4
    assert max(np.abs(comparison.pick_errors_s(phase)[:, 0]).max() for phase in "PS") <= 1 / 2000


@pytest.mark.parametrize("level", [0.0, 6.2])
def test_half_precision_on_dead_and_saturated_input(pickers, halves, level):
    traces = (level * np.sign(np.sin(np.arange(1024) / 3)) * np.ones((4, 3, 1))).astype(np.float32)
    gather = {"gather": traces[..., :200].transpose(1, 0, 2)[None].copy(), "masks": pickers.masks[2][:2]}
    whole = OnnxGraph(DEFAULT / "seisformer.onnx", "cpu")
    assert np.abs(halves.scanner.run({"traces": traces}) - whole.run({"traces": traces})).max() < 0.06
    single = OnnxGraph(DEFAULT / "mdnet-3.onnx", "cpu")
    assert np.abs(halves.members[2].run(gather) - single.run(gather)).max() < 0.06


@pytest.fixture
def gpu(tmp_path):
    recording = simulate([quake(0.5)], 1)

    def run(backend, version="10.3.0", status=0, **more):
        (log := tmp_path / "log").write_text("")
        settings = {
            f"STANDIN_{key.upper()}": str(value) for key, value in ({"version": version, "log": log} | more).items()
        }
        env = (
            os.environ
            | settings
            | {
                "PYTHONPATH": str(ROOT / "tests/support/standins"),
                "XDG_CACHE_HOME": str(tmp_path),
            }
        )
        done = fracbox(
            "pick",
            write_mseed(tmp_path / "a.mseed", recording.frames()),
            "--out",
            tmp_path,
            "--backend",
            backend,
            env=env,
            status=status,
        )
        return done.stderr, log.read_text().splitlines(), read_csv(tmp_path / "picks.csv") if status == 0 else None

    return run


@pytest.mark.parametrize("version", ["8.6.1", "10.3.0", "11.1.0"])
def test_each_version_builds_half_engines_in_a_child_and_runs_them(gpu, version, pickers):
    _, log, picks = gpu("tensorrt", version)
    builds, (main,) = (
        [line.split() for line in log if line.startswith("build")],
        {line.split()[1] for line in log if line.startswith("runtime")},
    )
    assert [half for _, pid, half in builds if pid != main] == ["half=True"] * 4
    assert log.count("malloc") == 3 + 3 * 4  # inputs and outputs once, and each member's masks
    mask_uploads = [f"upload {pickers.masks[0][:passes].nbytes}" for passes in (1, 2)]
    assert sum(line in mask_uploads for line in log) == 3  # masks go up only for the known pairs
    on_cpu = gpu("cpu")[2]
    assert [(p["station"], p["phase"]) for p in picks] == [(p["station"], p["phase"]) for p in on_cpu] != []
    assert max(abs(from_iso(a["time"]) - from_iso(b["time"])) for a, b in zip(picks, on_cpu, strict=True)) < 250_000


def test_engines_are_cached_by_version_and_device_and_checked(gpu, tmp_path):
    def builds(**more):
        return sum(line.startswith("build") for line in gpu("auto", **more)[1])

    assert [builds(), builds()] == [4, 0]
    engine = next(tmp_path.rglob("seisformer*.engine"))
    engine.write_bytes(engine.read_bytes() + b" ")
    assert [builds(), builds(version="10.16.0"), builds(device="Thor")] == [1, 4, 4]


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("import", "libnvdla"),
        ("device", "NoDevice"),
        ("parse", "unsupported node"),
        ("crash", "exit -6"),
        ("wrong", "known outputs"),
    ],
)
def test_auto_falls_back_loudly_and_a_named_back_end_never(gpu, fault, reason):
    said, _, picks = gpu("auto", fault=fault)
    assert "falling back from tensorrt" in said and reason in said and picks
    assert reason in gpu("tensorrt", status=2, fault=fault)[0]


def test_nvidias_own_builder_builds_the_stacks_graph(tmp_path):
    assert_tensorrt_accepts(STACK_GRAPH)
    assert_engine_builds(STACK_GRAPH, input_shapes(200_000, (32, 10), 256), tmp_path / "stack.engine", "--single")


def test_the_stack_runs_on_an_engine_in_single_precision_and_gives_the_same_events(tmp_path):
    job = SurfaceJob(SurfacePlan("grid", 64, aperture_m=2400, depth_m=1200), seconds=9, seed=3)
    job.add(SurfaceSource(5.0, (60, -40, 1200), p_snr_db=-4))
    save_job(job, tmp_path)
    (log := tmp_path / "log").write_text("")
    standin = {"STANDIN_VERSION": "10.3.0", "STANDIN_LOG": str(log), "PYTHONPATH": str(ROOT / "tests/support/standins")}
    rows = []
    for backend in "cpu", "tensorrt":
        arguments = tmp_path / "site.toml", tmp_path / "recording.mseed", "--out", tmp_path / backend
        env = os.environ | standin | {"XDG_CACHE_HOME": str(tmp_path)}
        assert "on the CPU" not in fracbox("process", *arguments, "--backend", backend, env=env).stderr
        rows += read_csv(tmp_path / backend / "events.csv")
    assert [row["locator"] for row in rows] == ["stack"] * 2 and rows[0]["depth_m"] == rows[1]["depth_m"]
    assert log.read_text().count("half=False") == 1


def test_cuda_by_name_is_refused_where_there_is_none(gpu):
    assert "no CUDAExecutionProvider" in gpu("cuda", status=2)[0]
