"""The training loop, and the workers that make its batches."""

import logging
import multiprocessing
import os
import select
import signal
import subprocess
import sys
from contextlib import closing
from itertools import islice
from unittest.mock import Mock

import pytest
import torch

from export.training.budget import Minutes, Steps
from export.training.loader import batches, data_workers
from export.training.loop import fit, saved_progress, saved_weights, shrink
from tests.support.network import ROOT

CPU = torch.device("cpu")


def noise(rng):
    return torch.from_numpy(rng.standard_normal((16, 16), "float32")), torch.tensor(os.getpid())


def linear():
    torch.manual_seed(0)
    return torch.nn.Linear(16, 16)


def train(budget, checkpoint, network=None, draw=noise, scale=1.0, **more):
    network = network or linear()

    def loss(batch):
        return scale * (network(batch[0]).float() - 1).square().mean()

    return fit(network, draw, loss, budget, checkpoint, 0, **more), network


@pytest.fixture(autouse=True)
def _one_core(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")


@pytest.fixture
def clock(monkeypatch):
    """It stands still but for what a test adds to `now`."""
    clock = Mock(now=0.0, monotonic=lambda: clock.now, process_time=float)
    monkeypatch.setattr("export.training.loop.time", clock)
    return clock


def taking(clock, seconds):
    def draw(rng):
        clock.now += seconds
        return noise(rng)

    return draw


@pytest.mark.parametrize("bfloat16", [False, True])
def test_training_learns_and_resumes(tmp_path, monkeypatch, bfloat16):
    monkeypatch.setattr("export.training.loop.fast_bfloat16", lambda _: bfloat16)
    first, network = train(Steps(40), tmp_path / "c.pt")
    again, same = train(Steps(40), tmp_path / "c.pt")
    more, better = train(Steps(120), tmp_path / "c.pt")
    assert again == first and torch.equal(network.weight, same.weight)
    assert (first.steps, more.steps) == (40, 120) and more.loss < first.loss
    assert not torch.equal(network.weight, better.weight)


def test_a_budget_in_minutes_ends_when_they_have_passed(tmp_path, clock):
    steps = [train(Minutes(minutes), tmp_path / "c.pt", draw=taking(clock, 7))[0].steps for minutes in (1, 1, 2)]
    assert steps == [9, 9, 18]


def test_a_deadline_ends_a_run_but_not_its_budget(tmp_path, clock):
    steps = [train(Steps(9), tmp_path / "c.pt", draw=taking(clock, 7), deadline=at)[0].steps for at in (20, 0, 999)]
    assert steps == [3, 4, 9]


def test_a_budget_in_steps_ends_though_no_gradient_is_finite(tmp_path):
    progress, network = train(Steps(3), tmp_path / "c.pt", scale=torch.nan)
    assert progress.skipped == 3 and torch.equal(network.weight, linear().weight)


def test_the_share_of_time_without_data_is_printed(tmp_path, clock, caplog):
    network = linear()
    network.register_forward_hook(lambda *_: setattr(clock, "now", clock.now + 3))
    with caplog.at_level(logging.INFO, "fracbox"):
        train(Steps(5), tmp_path / "c.pt", network, taking(clock, 1))
    assert "waits for data 25% of the time" in caplog.text


def test_the_weights_that_do_best_on_held_out_data_are_kept(tmp_path):
    network, seen = linear(), []

    def held_out():
        seen.append(network.weight.detach().cpu().clone())
        return float(len(seen))

    for steps in (10, 30):
        train(Steps(steps), tmp_path / "c.pt", network, held_out=held_out)
    assert len(seen) == 2 and torch.equal(network.weight, seen[0]) and not torch.equal(seen[0], seen[1])

    (tmp_path / "unfinished.pt").write_bytes((tmp_path / "c.pt").read_bytes())
    shrink(tmp_path / "c.pt", Steps(30))
    shrink(tmp_path / "unfinished.pt", Steps(31))
    assert torch.equal(saved_weights(tmp_path / "c.pt")["weight"], seen[0].half())
    assert torch.equal(saved_weights(tmp_path / "unfinished.pt")["weight"], seen[1].half())
    assert [saved_progress(tmp_path / name).held_out_loss for name in ("c.pt", "unfinished.pt")] == [1, None]


def test_training_goes_on_gently_from_a_shrunk_checkpoint(tmp_path):
    _, before = train(Steps(100), tmp_path / "c.pt")
    shrink(tmp_path / "c.pt", Steps(999))
    progress, after = train(Steps(999), tmp_path / "c.pt", rate=0.06, deadline=0)
    assert progress.steps == 101
    assert (after.bias - before.bias).abs().max().item() == pytest.approx(0.06 / 60, rel=0.02)


@pytest.mark.parametrize(("cores", "on_gpu", "on_cpu"), [(1, 0, 0), (2, 1, 1), (16, 15, 8)])
def test_a_gpu_has_its_data_from_all_other_cores(monkeypatch, cores, on_gpu, on_cpu):
    monkeypatch.setenv("OMP_NUM_THREADS", str(cores))
    assert (data_workers(torch.device("cuda")), data_workers(CPU)) == (on_gpu, on_cpu)


def test_each_worker_has_its_own_seed_and_a_seed_repeats():
    def drawn(seed):
        with closing(batches(noise, seed, 2, CPU)) as loader:
            return [(inputs[0, 0].item(), pid.item()) for (inputs, pid), _ in islice(loader, 6)]

    children = set(multiprocessing.active_children())
    (first, pids), (again, _), (resumed, _) = (zip(*drawn(seed), strict=True) for seed in ((1, 0), (1, 0), (1, 1)))
    assert first == again and len({*first, *resumed}) == 12
    assert len(set(pids) - {os.getpid()}) == 2
    assert set(multiprocessing.active_children()) <= children


def test_a_seed_repeats_a_run_with_workers(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    (progress, network), (_, again) = (train(Steps(8), tmp_path / name) for name in "ab")
    assert progress.workers == 1 and torch.equal(network.weight, again.weight)


PARENT = """
import os, time, torch
from export.training.loader import batches
from export.training.machine import worker_pool

def draw(rng):
    print("drawing", flush=True)
    time.sleep(600)

pool = worker_pool(1)
pool.submit(os.getpid).result()
pool.submit(time.sleep, 600)
next(batches(draw, (0,), 1, torch.device("cpu")))
"""


def test_busy_workers_end_when_their_parent_is_killed():
    with subprocess.Popen(
        [sys.executable, "-c", PARENT], cwd=ROOT, stdout=subprocess.PIPE, start_new_session=True
    ) as p:
        assert p.stdout.readline() == b"drawing\n"
        p.kill()
        has_ended = select.select([p.stdout], [], [], 120)[0] and not p.stdout.read()  # once all have closed the pipe
        if not has_ended:
            os.killpg(p.pid, signal.SIGKILL)
    assert has_ended
