"""Running the pipeline at simulated sites, on all cores, for the candidates that the classifier learns from."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from functools import cache, partial
from itertools import count
from pathlib import Path
from typing import Protocol, TypedDict

from edge.inference.bundle import Bundle, open_bundle
from edge.inference.pickers import Pickers, load_pickers
from export.classifier.candidates import LabelledCandidate, scene_candidates
from export.classifier.gaps import add_gaps
from export.classifier.hard_examples import decoy_scene, echo_scene, electrical_scene, swarm_scene
from export.classifier.machines import add_machines
from export.classifier.scenes import Scene, drop_horizontals, random_scene, slow_scene, wide_scene
from export.classifier.semi_synthetics import semi_synthetic_scene
from export.classifier.shale_scenes import shale_scene
from export.training.budget import Budget
from export.training.machine import cores, worker_pool
from export.training.stations import Record

log = logging.getLogger("fracbox")
_KINDS: tuple[Callable[[int], Scene], ...] = (
    random_scene,
    shale_scene,
    swarm_scene,
    echo_scene,
    shale_scene,
    electrical_scene,
    decoy_scene,
    shale_scene,
    wide_scene,
    random_scene,
    shale_scene,
    swarm_scene,
    slow_scene,
    shale_scene,
    echo_scene,
    shale_scene,
)
_SEMI_SYNTHETICS = 3  # scenes for each round of those
_SCENES_PER_SEED = 100_000


class SiteCandidates(TypedDict):
    """What came of one site."""

    version: str  # of the bundle that ran there
    seconds: float  # of one core
    candidates: list[LabelledCandidate]


class Simulate(Protocol):
    """Gives the candidates of one site. It is sent to other processes."""

    def __call__(self, number: int, seed: int, pickers: Pickers) -> list[LabelledCandidate]:
        """`number` counts the sites of a run, and `seed` is this site's own."""


@dataclass(frozen=True)
class ContinuousCandidates:
    """The `Simulate` of the continuous search: each kind of scene in turn."""

    records: Sequence[Record]  # of single stations; with none there are no semi-synthetic scenes

    def __call__(self, number: int, seed: int, pickers: Pickers) -> list[LabelledCandidate]:
        kinds = list(_KINDS)
        if self.records:
            kinds += [partial(semi_synthetic_scene, records=self.records)] * _SEMI_SYNTHETICS
        scene = kinds[number % len(kinds)](seed)
        add_machines(scene)
        add_gaps(scene)
        drop_horizontals(scene)
        return scene_candidates(scene, pickers)


def _run_site(bundle: Path, simulate: Simulate, seed: int, number: int) -> SiteCandidates:
    pickers = _pickers_of(bundle)
    began_s = time.process_time()
    candidates = simulate(number, (seed + 1) * _SCENES_PER_SEED + number, pickers)
    return SiteCandidates(version=pickers.version, seconds=time.process_time() - began_s, candidates=candidates)


@cache
def _pickers_of(bundle: Path) -> Pickers:
    return load_pickers(open_bundle(bundle), "cpu")


def simulate_sites(
    bundle: Bundle,
    seed: int,
    simulate: Simulate,
    known: Mapping[int, SiteCandidates],
    budget: Budget,
    report: Callable[[float, str], None],
    deadline: float = math.inf,
    most_sites: float = math.inf,
) -> Iterator[tuple[int, SiteCandidates]]:
    """New sites with their numbers, as they are finished.

    Args:
        bundle: whose networks find the candidates.
        seed: which with a site's number decides all of that site, whichever worker makes it.
        simulate: makes a site and finds its candidates.
        known: the sites of earlier runs, which count towards the budget.
        budget: in sites, or in minutes of all cores together.
        report: is given the share that is done, and a remark.
        deadline: by `time.monotonic`; once a site has ended after it, no other is begun.
        most_sites: in all, whatever the budget.
    """
    seconds = {number: site["seconds"] for number, site in known.items()}
    earlier_s = sum(seconds.values())
    began_at = time.monotonic()
    workers = cores()
    numbers = (number for number in count() if number not in seconds)
    running: dict[Future[SiteCandidates], int] = {}
    is_late = False

    def wants_more() -> bool:
        begun = len(seconds) + len(running)
        return not is_late and begun < most_sites and budget.spent(begun, sum(seconds.values())) < 1

    with worker_pool(workers) as pool:
        while wants_more() or running:
            spent = budget.spent(len(seconds), sum(seconds.values()))
            report(min(spent, 1), f"classifier, site {len(seconds) + 1}")
            while wants_more() and len(running) < workers:
                number = next(numbers)
                running[pool.submit(_run_site, bundle.folder, simulate, seed, number)] = number
            for done in wait(running, return_when=FIRST_COMPLETED).done:
                number = running.pop(done)
                seconds[number] = done.result()["seconds"]
                yield number, done.result()
            is_late = time.monotonic() > deadline

    busy_share = (sum(seconds.values()) - earlier_s) / (workers * (time.monotonic() - began_at))
    waiting_percent = 100 * max(1 - busy_share, 0)
    log.info("classifier: %d sites; the %d workers wait %.0f%% of the time", len(seconds), workers, waiting_percent)
