"""Speed on one recording, in one run: the whole job, the live box, early stopping, and other programs.

python -m benchmarks.speed SITE RECORD [QUAKEMIGRATE_PYTHON]    # needs the extra `train` and SeisBench
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.soak import usage
from calibration.exchange.reading import read_catalogue
from calibration.scoring import Comparison
from calibration.sitefile.load import load_site
from calibration.traveltimes.cache import site_tables
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS, from_iso
from firmware_bridge.simulator.player import play
from firmware_bridge.simulator.terminal import linked_terminal
from firmware_bridge.wire.miniseed import MiniSeed
from tests.support.commands import fracbox
from tests.support.network import Mosquitto, Subscriber
from tests.support.rig import Rig
from tests.support.scenes import quake, simulate

LIVE_S = 30


def timed(work: Callable[[], object]) -> float:
    """Seconds on the wall."""
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def live(site: Path, frames: list, folder: Path) -> str:
    """Play in real time to a real box, and time each event from its last arrival to the subscriber."""
    folder.mkdir()
    with Mosquitto(folder / "m") as broker, Subscriber(broker) as subscriber:
        rig, sent = Rig(folder, site, broker.url), []
        with linked_terminal(rig.link) as terminal:
            began = time.monotonic()
            with rig.box() as box:
                subscriber.status()
                ready = time.monotonic() - began
                play(
                    frames,
                    terminal,
                    MiniSeed(),
                    report=lambda end_ns: sent.append(time.monotonic() - (end_ns - frames[0].start_ns) / NS),
                )
                memory, status = usage(box.pid)[1], subscriber.status()
    events = [(m.timestamp, json.loads(m.payload)) for m in subscriber.messages if m.topic.endswith("/event")]
    late = [
        at - min(sent) - (max(from_iso(p["time"]) for p in event["picks"]) - frames[0].start_ns) / NS
        for at, event in events
    ]
    return (
        f"ready in {ready:.1f} s; {len(events)} events, 95% delivered within {np.quantile(late, 0.95):.2f} s; lag"
        f" {status['lag_s']} s; {memory:.0f} MB"
    )


def networks(recording: Recording, receivers: int) -> None:
    """Forward passes alone, on random weights, which cost what trained ones do."""
    import seisbench.models
    import torch

    from edge.inference.bundle import open_bundle
    from edge.inference.pickers import load_pickers
    from export.networks.mdnet import MDNet
    from export.networks.seisformer import SeisFormer

    def best(work: Callable[[], object]) -> float:
        with torch.no_grad():
            return min(timed(work) for _ in range(5))

    torch.set_num_threads(2)
    for model in (seisbench.models.PhaseNet().eval(), seisbench.models.EQTransformer().eval()):
        batch, step_s = (
            torch.randn(receivers, 3, model.in_samples),
            model.in_samples / 2 / max(recording.rates_hz.values()),
        )
        print(
            f"{model.name}, half-overlapping windows at the recording's rate:"
            f" {step_s / best(lambda m=model, b=batch: m(b)):.0f} times real time"
        )
    pickers, scanner, member = load_pickers(open_bundle(), "cpu"), SeisFormer().eval(), MDNet().eval()
    traces, gather, masks = torch.randn(receivers, 3, 1024), torch.randn(1, 3, receivers, 200), member.draw_masks(12)
    scans = [(pickers.scanner, {"traces": part.numpy()}) for part in traces.split(8)]
    passes = [(pickers.members[0], {"gather": gather.numpy(), "masks": part.numpy()}) for part in masks.split(2)]
    for name, eager, calls in (
        ("SeisFormer, one block", lambda: scanner(traces), scans),
        ("MD-Net, 12 passes", lambda: member(gather, masks), passes),
    ):
        print(
            f"{name}: {1e3 * best(eager):.1f} ms in eager PyTorch, {1e3 * best(lambda c=calls: pickers.run(c)):.1f} ms"
            " in onnxruntime"
        )


def main(site_path: Path, record: Path, quakemigrate: str | None) -> None:
    """Print each figure as it is measured."""
    site, recording = load_site(site_path), Recording([record])
    seconds = (recording.end_ns - recording.start_ns) / NS
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        os.environ["XDG_CACHE_HOME"] = name
        print(f"tables built in {timed(lambda: site_tables(site)):.1f} s")
        spent = timed(lambda: fracbox("process", site_path, record, "--out", folder / "early"))
        print(f"fracbox process, start to exit: {seconds / spent:.1f} times real time")
        if quakemigrate:
            output = subprocess.check_output(
                [quakemigrate, Path(__file__).with_name("quakemigrate_detect.py"), site_path, record, "16"], text=True
            )
            print(f"QuakeMigrate, detect alone: {output.split()[-1]} times real time")
        print("fracbox bench:", json.dumps(json.loads(fracbox("bench", site_path, record).stdout)))
        fracbox("process", site_path, record, "--out", folder / "full", "--mc-passes", 75)
        both = Comparison(read_catalogue(folder / "full"), read_catalogue(folder / "early"))
        apart = np.abs(np.concatenate([both.pick_errors_s(phase)[:, 0] for phase in "PS"]))
        flags = np.array([("review" in full["flags"], "review" in early["flags"]) for full, early in both.pairs])
        print(
            f"early stopping: {len(both.pairs)} of {len(both.reference)} events; {(apart <= 5e-4).mean():.1%} of picks"
            " of 6 dB or more within 0.5 ms"
        )
        print(
            f"the same review flag on {(flags[:, 0] == flags[:, 1]).mean():.1%} of events; {flags.all(axis=1).sum()} of"
            f" {flags[:, 0].sum()} flags raised"
        )
        middle = (recording.start_ns + recording.end_ns) // 2
        ((_, frames),) = recording.excerpts([(middle, middle + LIVE_S * NS)])
        print("live:", live(site_path, frames, folder / "live"))
        rng = np.random.default_rng(0)
        burst = simulate(
            [quake(1 + i / 5, site.volume_m.mean(axis=0) + rng.normal(0, 30, 3), 30) for i in range(100)], 22, site
        )
        print("live, 100 events at 5 a second:", live(site_path, list(burst.frames()), folder / "burst"))
    networks(recording, len(site.receivers.names))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3] if sys.argv[3:] else None)
