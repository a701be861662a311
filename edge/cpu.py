"""The processor's instruction sets, and the number of its cores that may be used."""

import os
from functools import cache
from pathlib import Path

_CPU_INFO = Path("/proc/cpuinfo")
_MOST_CORES = 4  # unless more are asked for; the pipeline's own thread cannot keep more busy


@cache
def features() -> frozenset[str]:
    """The words in /proc/cpuinfo, among them the instruction sets. Empty on systems other than Linux."""
    try:
        return frozenset(_CPU_INFO.read_text().split())
    except OSError:
        return frozenset()


def spare_cores() -> int:
    """The cores that may be used beside the caller's own. OMP_NUM_THREADS sets the number of cores in all."""
    requested = os.environ.get("OMP_NUM_THREADS", "")
    if requested.isdigit() and int(requested):
        return int(requested) - 1
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(available or 1, _MOST_CORES) - 1
