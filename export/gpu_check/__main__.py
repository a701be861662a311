"""Check the GPU paths, and write the results as JSON. Exits 1 if a part fails or is not reached, or if none passes.

Each part runs in a process of its own, so that a crash or a hang costs only that part.
"""

import argparse
import fnmatch
import json
import multiprocessing
import os
import platform
import signal
import sys
import tempfile
import time
from contextlib import suppress
from datetime import datetime, timezone
from importlib.metadata import distributions
from multiprocessing.connection import Connection, wait
from pathlib import Path

from export.gpu_check.outcome import Figures
from export.gpu_check.parts import PARTS, Settings, run_part

FORMAT = 1
_PACKAGES = ("cuda-bindings", "cuda-python", "numpy", "onnx", "onnxruntime", "onnxruntime-gpu", "tensorrt", "torch")
_PART_SHARE = 1 / 3  # of the minutes, that any part but a back end may take; TensorRT builds its engines for minutes


def _serve(name: str, settings: Settings, folder: Path, parent_pid: int, results: Connection) -> None:
    os.setpgrp()  # so that whatever it starts can be ended with it
    with suppress(ModuleNotFoundError):  # the part then says what is missing
        from edge.inference.lifetime import end_with_parent

        end_with_parent(parent_pid)
    results.send(run_part(name, settings, folder))


def run_apart(name: str, settings: Settings, limit_s: float) -> Figures:
    """The result of a part, which is stopped after `limit_s`."""
    context = multiprocessing.get_context("fork")  # this process has loaded neither CUDA nor any threads
    receiver, sender = context.Pipe(duplex=False)
    with tempfile.TemporaryDirectory() as folder, receiver, sender:
        process = context.Process(target=_serve, args=(name, settings, Path(folder), os.getpid(), sender))
        process.start()
        assert process.pid
        try:
            ready = wait([receiver, process.sentinel], limit_s)
            result = receiver.recv() if receiver.poll() else None
        finally:
            process.kill()
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.join()
    reason = f"its process ended with status {process.exitcode}" if ready else f"it was stopped after {limit_s:.0f} s"
    return result or {"status": "failed", "reason": reason}


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m export.gpu_check", description=__doc__)
    parser.add_argument("parts", nargs="*", default=["*"], help=f"names or patterns, of: {', '.join(PARTS)}")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the JSON file")
    parser.add_argument("--minutes", type=float, default=7.5, help="after which it stops")
    parser.add_argument("--steps", type=int, default=50, help="of each training")
    parser.add_argument("--events", type=int, default=12, help="in the simulated stage")
    parser.add_argument("--allow-cpu", action="store_true", help="rehearse PyTorch's parts if there is no GPU")
    arguments = parser.parse_args()
    if unknown := [pattern for pattern in arguments.parts if not fnmatch.filter(PARTS, pattern)]:
        parser.error(f"no part is called {unknown[0]!r}; choose from {', '.join(PARTS)}")
    if min(arguments.steps, arguments.events) < 1 or not 0 <= arguments.minutes <= 600:
        parser.error("--steps and --events must be 1 or more, and --minutes from 0 to 600")
    try:
        arguments.out.parent.mkdir(parents=True, exist_ok=True)
        arguments.out.touch()
    except OSError as error:
        parser.error(f"{arguments.out}: {error.strerror}; choose an --out that can be written")
    return arguments


def _machine() -> Figures:
    versions = {its.name: its.version for its in reversed(list(distributions())) if its.name in _PACKAGES}
    return {
        "processor": platform.machine(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "packages": dict(sorted(versions.items())),
    }


def main() -> None:
    """The file is written anew after each part."""
    arguments = _arguments()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the commands have it
    deadline = time.monotonic() + 60 * arguments.minutes
    settings = Settings(arguments.steps, arguments.events, arguments.allow_cpu)
    names = [name for name in PARTS if any(fnmatch.fnmatch(name, pattern) for pattern in arguments.parts)]
    results: dict[str, Figures] = {name: {"status": "not reached"} for name in names}
    report = {"format": FORMAT, "time": datetime.now(timezone.utc).isoformat(), "machine": _machine(), "parts": results}
    for name in names:
        began = time.monotonic()
        if began < deadline:
            share = 1 if name.startswith("backend") else _PART_SHARE
            results[name] = run_apart(name, settings, min(60 * share * arguments.minutes, deadline - began))
            results[name]["seconds"] = round(time.monotonic() - began, 1)
        arguments.out.write_text(json.dumps(report, indent=1) + "\n")
        remark = results[name].get("reason") or results[name].get("device", "")
        print(f"{results[name]['status']:12}{name:22}{remark}".rstrip(), flush=True)
    print(f"the results are in {arguments.out}")
    statuses = {result["status"] for result in results.values()}
    sys.exit(0 if statuses - {"skipped"} == {"passed"} else 1)


if __name__ == "__main__":
    main()
