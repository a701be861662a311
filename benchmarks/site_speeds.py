"""The speed of `fracbox process` at several kinds of site. They take turns, since a shared machine's speed drifts.

python -m benchmarks.site_speeds SITE RECORD [SITE RECORD]...
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.speed import ROUNDS, cpu_s, timed
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS
from tests.support.commands import fracbox


def recorded_s(record: Path) -> float:
    """The time for which there are samples. Each channel may have a file of its own."""
    total_ns = 0
    reached_ns = 0
    for start_ns, end_ns in sorted(Recording([record]).spans_ns()):
        total_ns += max(end_ns - max(start_ns, reached_ns), 0)
        reached_ns = max(reached_ns, end_ns)
    return total_ns / NS


def wall_and_cpu_s(site: Path, record: Path) -> tuple[float, float]:
    """Of one run, from start to exit."""
    before_s = cpu_s()
    with tempfile.TemporaryDirectory() as folder:
        wall_s = timed(lambda: fracbox("process", site, record, "--out", folder))
    return wall_s, cpu_s() - before_s


def main(paths: list[Path]) -> None:
    """The median of a few rounds, after one that builds the tables."""
    jobs = list(zip(paths[::2], paths[1::2], strict=True))
    rounds = [[wall_and_cpu_s(*job) for job in jobs] for _ in range(1 + ROUNDS)]
    print("| Site | Seconds of data | Times real time | CPU seconds for each minute |\n" + "|---" * 4 + "|")
    for (site, record), (wall_s, used_s) in zip(jobs, np.median(rounds[1:], axis=0), strict=True):
        seconds = recorded_s(record)
        print(f"| {site.parent.name} | {seconds:.0f} | {seconds / wall_s:.1f} | {60 * used_s / seconds:.1f} |")


if __name__ == "__main__":
    main([Path(word) for word in sys.argv[1:]])
