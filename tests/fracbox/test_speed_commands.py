import itertools
import json
import os
import signal
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

from calibration.sitefile.save import save_site
from calibration.synthetics.large import large_record
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS, from_iso
from fracbox import bench
from fracbox.cluster.parts import Partition
from fracbox.commands import common
from fracbox.demo.broker import child, free_port, wait_for_port
from tests.support.commands import fracbox
from tests.support.network import PATIENCE_S, until
from tests.support.scenes import PLACES, locate, pipeline_of, quake, simulate, small_site, write_mseed


def test_selftest_passes_on_the_cpu():
    assert fracbox("selftest").stdout.count("ok  ") == 4


def test_bench_reports_on_a_recording(stage):
    figures = json.loads(fracbox("bench", stage.site, stage.recording).stdout)
    assert (figures["events"], figures["data_s"]) == (6, 7)
    assert sum(figures["ms_per_second_of_data"].values()) > 0


def test_bench_accounts_for_every_step(stage, pickers, monkeypatch):
    """On a clock that counts calls in place of time, so that the shares are the same on any machine."""
    clock, readings = SimpleNamespace(calls=0), itertools.count()

    def set_timer(_kind, *intervals_s):
        sample = signal.getsignal(signal.SIGALRM)

        def on_call(frame, _event, _argument):
            clock.calls += 1
            if clock.calls % 50 == 0:
                sample(signal.SIGALRM, frame)

        sys.setprofile(on_call if any(intervals_s) else None)

    monkeypatch.setattr(signal, "setitimer", set_timer)
    monkeypatch.setattr(bench, "time", SimpleNamespace(perf_counter=lambda: clock.calls + next(readings)))
    costs = bench.bench(pipeline_of(stage.simulation.site, pickers), stage.simulation.frames)["ms_per_second_of_data"]
    assert set(costs) > {"align", "condition", "scan", "associate", "ensemble", "locate", "size", "other"}
    assert costs.pop("other") < 0.05 * sum(costs.values())
    assert all(cost > 0 for cost in costs.values())


def test_a_cluster_gives_the_catalogue_of_one_process_and_resumes(tmp_path, monkeypatch):
    for limit in ("CONNECT", "TCP"):
        monkeypatch.setenv(f"DASK_DISTRIBUTED__COMM__TIMEOUTS__{limit}", f"{PATIENCE_S:.0f}s")
    simulation = simulate(
        [quake(1 + 6.1 * i, PLACES[i % 6]) for i in range(28)], 172, small_site(levels=4, spacing_m=60), 1000.0
    )
    arguments = (
        "process",
        save_site(simulation.site, tmp_path),
        write_mseed(tmp_path / "a.mseed", simulation.frames()),
        "--out",
    )

    def catalogue(name):
        return [(tmp_path / name / f"{kind}.csv").read_text() for kind in ("events", "picks")]

    fracbox(*arguments, tmp_path / "one")
    fracbox(*arguments, tmp_path / "many", "--workers", 2)
    assert catalogue("many") == catalogue("one") and catalogue("one")[0].count("\n") > 20
    parts = sorted((tmp_path / "many" / "parts").iterdir(), key=lambda path: path.stat().st_size)
    assert len(parts[-2].read_text()) > 100
    parts[-2].unlink()
    parts[-1].write_text(parts[-1].read_text().replace('"depth_m": 1', '"depth_m": 3'))
    port, dask, log = free_port(), [sys.executable, "-m", "dask"], tmp_path / "dask.log"
    address, local = (
        f"tcp://127.0.0.1:{port}",
        [
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
        ],
    )
    with child([*dask, "scheduler", "--port", str(port), *local], log) as scheduler:
        wait_for_port(port, scheduler, log)
        with child([*dask, "worker", address, "--no-nanny", *local], log):
            until(lambda: "Registered to" in log.read_text())
            assert (
                f"of which {len(parts) - 2} are already done"
                in fracbox(*arguments, tmp_path / "many", "--scheduler", address).stderr
            )
    assert catalogue("many") == catalogue("one")


def test_a_worker_reads_on_until_a_distant_event_of_its_last_part_has_come(pickers, tmp_path, monkeypatch):
    monkeypatch.setattr("fracbox.cluster.parts._BLOCKS_AT_ONCE", 1)
    simulation = large_record(small_site(), 2000.0, "beside", 1.5, seed=8)
    recording = Recording([write_mseed(tmp_path / "a.mseed", simulation.frames(200))])
    (whole,) = locate(simulation, pickers)
    pipeline = pipeline_of(simulation.site, pickers)
    partition = replace(Partition.of(pipeline, recording), part_ns=NS // 10)
    last = from_iso(whole["time"]) // partition.part_ns
    (run,) = partition.runs(recording, [last - 1, last], 1)
    assert [part["events"] for _, part in run.parts(pipeline)] == [[], [whole]]
    assert pipeline.done_ns < recording.end_ns - NS


def test_the_time_left_of_a_resumed_run_goes_by_its_own_pace(monkeypatch, capsys):
    clock = SimpleNamespace(monotonic=lambda: 0.0)
    monkeypatch.setattr(common, "time", clock)
    with common.progress("work") as advance:
        advance(0.5, "")
        clock.monotonic = lambda: 60.0
        advance(0.75, "part 3")
    assert capsys.readouterr().err.splitlines()[:2] == ["work 50%", "work 75%, 0:01:00 left part 3"]


def test_a_command_keeps_blas_to_one_thread():
    """numpy is loaded before the command starts, so a variable alone comes too late."""
    script = (
        "import atexit, threadpoolctl; from fracbox.cli import main;"
        "atexit.register(lambda: print({its['num_threads'] for its in threadpoolctl.threadpool_info()})); main()"
    )
    env = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    printed = subprocess.check_output([sys.executable, "-c", script, "--version"], env=env, text=True)
    assert printed.splitlines()[-1] == "{1}"
