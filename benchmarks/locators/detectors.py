"""QNet and the transformer as detectors on a surface array, beside the stack.

python -m benchmarks.locators.detectors WORK                 # simulated days: train, learn from two, score another
python -m benchmarks.locators.detectors WORK --jobs DIR...   # train for the first's site, and score all together

Each DIR holds site.toml, recording.mseed and truth/. WORK keeps what is made, so a second run only scores. Times are
those of one core if OMP_NUM_THREADS is 1.
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

from calibration.synthetics.surface_arrays import GRADES_DB, SurfaceJob, SurfaceSource
from calibration.synthetics.surface_files import save_job
from calibration.synthetics.surface_sites import SurfacePlan
from edge.catalogue.records import BY_STACK, Event, id_at
from edge.inference.bundle import MANIFEST
from edge.processing.detection.neural.networks import DETECTORS
from edge.processing.detection.neural.search import NeuralSearch
from edge.processing.detection.stack.search import StackDetection, StackSearch
from edge.processing.detection.stack.traces import MatchedTraces
from firmware_bridge.frames import NS
from fracbox.jobs import locating_job
from reporting.exchange.reading import read_catalogue
from reporting.scoring import Comparison, Tolerance

_DAY_NS = 86_400 * NS
_TAUGHT_DAYS = 2
_TAUGHT = (360, 90)  # the seconds and the events of each
_UNSEEN_DAY = 5
_UNSEEN = (720, 160)
_PAIRS = 40
_PAIR_EVERY_S = 4.0
_PAIR_APART_S = 0.15  # the most between two origins
_PAIR_SNR_DB = (-3.0, 6.0)
_QUIET_START_S = 20.0
_ANYWHERE = Tolerance(time_s=0.15, distance_m=np.inf)  # for an event that is detected, however it is placed


def fracbox(*arguments: object) -> None:
    """Run a command. `finetune` exits 1 if its network is no better."""
    if subprocess.run([sys.executable, "-m", "fracbox", *map(str, arguments)], stdout=sys.stderr).returncode > 1:
        sys.exit(f"fracbox {arguments[0]} failed")


def simulated_day(folder: Path, day: int, seconds: float, events: int, in_pairs: bool = False) -> Path:
    """A recording of the one site. Each day has its own fractures, or else pairs of events anywhere in the volume."""
    if (folder / "recording.mseed").exists():
        return folder
    job = SurfaceJob(SurfacePlan(), seconds, seed=day, site_seed=0)
    job.start_ns += day * _DAY_NS
    rng = np.random.default_rng(day)
    for pair in range(events // 2 if in_pairs else 0):
        for after_s in (0, rng.uniform(0, _PAIR_APART_S)):
            time_s = _QUIET_START_S + pair * _PAIR_EVERY_S + after_s
            job.add(SurfaceSource(time_s, rng.uniform(*job.site.volume_m), rng.uniform(*_PAIR_SNR_DB)))
    if not in_pairs:
        job.add_stage(events)
    save_job(job, folder)
    return folder


def trained(name: str, site: Path, work: Path, steps: int) -> Path:
    """The bundle with a detector that has learnt from synthetics alone."""
    out = work / f"{name}-0"
    if not (out / MANIFEST).exists():
        fracbox("train", name, "--detector", "--site", site, "--steps", steps, "--out", out)
    return out


def taught(name: str, models: Path, days: list[Path], work: Path, steps: int) -> Path:
    """The bundle after the days, each time having learnt from the stack's events of all days so far."""
    for count, day in enumerate(days, start=1):
        site = day / "site.toml"
        if not (day / "results").exists():
            fracbox("process", site, day / "recording.mseed", "--out", day / "results")
        out = work / f"{name}-{count}"
        if not out.exists():
            records = [earlier / "recording.mseed" for earlier in days[:count]]
            catalogues = [word for earlier in days[:count] for word in ("--catalogue", earlier / "results")]
            options = ["--network", name, "--detector", "--models", models, "--steps", steps, "--out", out]
            fracbox("finetune", site, *records, *catalogues, *options)
        models = out if (out / MANIFEST).exists() else models
    return models


@dataclass
class Trial:
    """One detector on some jobs."""

    truth: list[Event] = field(default_factory=list)
    own: list[Event] = field(default_factory=list)  # the origins that its search gave, with no picks
    catalogue: list[Event] = field(default_factory=list)  # with the events of the picking networks
    recorded_s: float = 0.0
    search_s: float = 0.0  # of a core
    whole_s: float = 0.0

    def add(self, folder: Path, detector: str, models: Path | None) -> None:
        """Process a job. Its times are moved past those of the others, which may be the same."""
        search = StackSearch if detector == BY_STACK else NeuralSearch
        detect = search.detect
        own = []

        def timed(of: StackSearch | NeuralSearch, traces: MatchedTraces) -> Iterator[StackDetection]:
            began_s = time.process_time()
            detections = list(detect(of, traces))
            self.search_s += time.process_time() - began_s
            for detection in detections:
                time_ns = traces.time_ns(detection.source.origin)
                own.append(Event(id_at(time_ns), time_ns, (), (), "", position_m=tuple(detection.source.position_m)))
            return iter(detections)

        job = locating_job(folder / "site.toml", [folder / "recording.mseed"], models, "cpu", detector=detector)
        began_s = time.process_time()
        with patch.object(search, "detect", timed):
            catalogue = list(job.events())
        self.whole_s += time.process_time() - began_s

        later_ns = round(self.recorded_s * NS) - job.recording.start_ns
        self.recorded_s += (job.recording.end_ns - job.recording.start_ns) / NS
        truth = read_catalogue(folder / "truth", with_picks=False)
        for kept, events in (self.truth, truth), (self.own, own), (self.catalogue, catalogue):
            kept += [replace(event, time_ns=event.time_ns + later_ns, picks=()) for event in events]

    def row(self) -> list[str]:
        """An event is found if its origin is within 50 ms and 150 m of the truth."""
        own = Comparison(self.truth, self.own)
        detected = Comparison(self.truth, self.own, _ANYWHERE)
        catalogue = Comparison(self.truth, self.catalogue)
        found = [true.annotations.grade for true, _ in own.pairs]
        grades = [true.annotations.grade for true in self.truth]
        offsets_m = np.abs(detected.offsets_m())
        errors_m = np.linalg.norm(offsets_m, axis=1), np.linalg.norm(offsets_m[:, :2], axis=1), offsets_m[:, 2]
        mw_errors = [abs(one.size.mw - true.size.mw) for true, one in catalogue.pairs if one.size and one.size.mw]
        return [
            *(f"{found.count(grade)}/{grades.count(grade)}" for grade in GRADES_DB),
            str(len(detected.pairs) - len(own.pairs)),
            str(len(self.own) - len(detected.pairs)),
            "{:.0f} ({:.0f}, {:.0f})".format(*map(np.median, errors_m)),
            f"{1e3 * self.search_s / self.recorded_s:.1f}",
            f"{len(catalogue.pairs)}, {len(self.catalogue) - len(catalogue.pairs)}",
            f"{np.median(mw_errors):.2f}",
            f"{1e3 * self.whole_s / self.recorded_s:.0f}",
        ]


def print_table(contenders: dict[str, tuple[str, Path | None]], jobs: list[Path]) -> None:
    """A row for each label, which names a detector and its bundle."""
    of_search = ["Misplaced", "False", "Median error (map, depth), m", "Search, ms/s"]
    of_catalogue = ["Catalogue: found, others", "Median Mw error", "Whole, ms/s"]
    header = ["Detector", *map(str.capitalize, GRADES_DB), *of_search, *of_catalogue]
    print(f"\n{', '.join(job.name for job in jobs)}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for label, (detector, models) in contenders.items():
        trial = Trial()
        for job in jobs:
            trial.add(job, detector, models)
        print(f"| {' | '.join([label, *trial.row()])} |", flush=True)


def main() -> None:
    """Train, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("--jobs", type=Path, nargs="+", default=[])
    parser.add_argument("--steps", type=int, default=5000, help="of each network's training")
    parser.add_argument("--daily-steps", type=int, default=600, help="of its learning after each day")
    arguments = parser.parse_args()
    work = arguments.work

    days = []
    tested = [arguments.jobs]
    if not arguments.jobs:
        days = [simulated_day(work / f"day-{day}", day, *_TAUGHT) for day in range(1, _TAUGHT_DAYS + 1)]
        unseen = simulated_day(work / "unseen", _UNSEEN_DAY, *_UNSEEN)
        pairs_s = _QUIET_START_S + (_PAIRS + 1) * _PAIR_EVERY_S
        tested = [[unseen], [simulated_day(work / "pairs", _UNSEEN_DAY + 1, pairs_s, 2 * _PAIRS, in_pairs=True)]]

    contenders: dict[str, tuple[str, Path | None]] = {BY_STACK: (BY_STACK, None)}
    for name in DETECTORS:
        models = trained(name, tested[0][0] / "site.toml", work, arguments.steps)
        contenders[name] = name, models
        if days:
            contenders[f"{name}, after {len(days)} days"] = (
                name,
                taught(name, models, days, work, arguments.daily_steps),
            )
    for jobs in tested:
        print_table(contenders, jobs)


if __name__ == "__main__":
    main()
