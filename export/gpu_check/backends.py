"""`fracbox selftest` and `fracbox bench` on a GPU's back end."""

import json
import subprocess
import sys

from edge.inference.backend import candidates
from export.gpu_check.outcome import Failed, Figures, Skipped

_LIBRARIES = {"tensorrt": "TensorRT", "cuda": "onnxruntime's CUDA provider"}
_LAST_CHARACTERS = 600  # of an error


def check_backend(backend: str) -> Figures:
    """Its agreement with the CPU, and the speed of the pipeline on both."""
    if backend not in candidates("auto"):
        raise Skipped(f"{_LIBRARIES[backend]} is not installed")
    figures: Figures = {}

    def output(command: str, on: str) -> str:
        words = ["fracbox", command, "--backend", on]
        done = subprocess.run([sys.executable, "-m", *words], capture_output=True, text=True)
        if done.returncode:
            said = (done.stderr + done.stdout).strip()[-_LAST_CHARACTERS:]
            raise Failed(f"`{' '.join(words)}` exits {done.returncode}: {said}", figures)
        return done.stdout

    figures["selftest"] = output("selftest", backend).splitlines()
    figures["bench"] = {on: json.loads(output("bench", on)) for on in (backend, "cpu")}
    return figures
