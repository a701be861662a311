"""Running the pipeline at simulated sites, on all cores, for the candidates that the judge learns from."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import cache, partial
from itertools import count
from pathlib import Path
from typing import TypedDict

from edge.inference.bundle import Bundle, open_bundle
from edge.inference.pickers import Pickers, load_pickers
from export.classifier.candidates import LabelledCandidate, cases_of
from export.classifier.gaps import add_gaps
from export.classifier.hard_examples import decoy_scene, echo_scene, electrical_scene, swarm_scene
from export.classifier.machines import add_machines
from export.classifier.scenes import Scene, random_scene, slow_scene, wide_scene
from export.classifier.semi_synthetics import grafted_scene
from export.training.budget import Budget
from export.training.machine import cores, worker_pool
from export.training.stations import Record

log = logging.getLogger("fracbox")
_KINDS: tuple[Callable[[int], Scene], ...] = (
    random_scene,
    swarm_scene,
    echo_scene,
    electrical_scene,
    decoy_scene,
    wide_scene,
    random_scene,
    swarm_scene,
    slow_scene,
    echo_scene,
)
_GRAFTS = 3  # for each round of those
_SCENES_PER_SEED = 100_000


class Examined(TypedDict):
    """What came of one site."""

    version: str  # of the bundle that ran there
    seconds: float  # of one core
    cases: list[LabelledCandidate]


def _scene(seed: int, number: int, records: Sequence[Record]) -> Scene:
    """The kinds in turn. With no real records there are no grafts."""
    grafted = [partial(grafted_scene, records=records)] * (_GRAFTS if records else 0)
    kinds: list[Callable[[int], Scene]] = [*_KINDS, *grafted]
    scene = kinds[number % len(kinds)]((seed + 1) * _SCENES_PER_SEED + number)
    add_machines(scene)
    add_gaps(scene)
    return scene


def _examined(bundle: Path, seed: int, records: Sequence[Record], number: int) -> Examined:
    """One scene's candidates, and the seconds of one core that they took."""
    pickers, began = _pickers_of(bundle), time.process_time()
    cases = cases_of(_scene(seed, number, records), pickers)
    return {"version": pickers.version, "seconds": time.process_time() - began, "cases": cases}


@cache
def _pickers_of(bundle: Path) -> Pickers:
    return load_pickers(open_bundle(bundle), "cpu")


def examine_sites(
    bundle: Bundle,
    seed: int,
    records: Sequence[Record],
    known: Mapping[int, Examined],
    budget: Budget,
    report: Callable[[float, str], None],
    deadline: float = math.inf,
    most_sites: float = math.inf,
) -> Iterator[tuple[int, Examined]]:
    """New sites with their numbers, as they are finished.

    Args:
        bundle: whose networks find the candidates.
        seed: which with a site's number decides all of that site, whichever worker makes it.
        records: of single stations, which are grafted onto some of the sites.
        known: the sites of earlier runs, which count towards the budget.
        budget: in sites, or in minutes of all cores together.
        report: hears the share that is done, and a remark.
        deadline: by `time.monotonic`; once a site has ended after it, no other is begun.
        most_sites: in all, whatever the budget.
    """
    seconds = {number: site["seconds"] for number, site in known.items()}
    earlier_s, began, workers = sum(seconds.values()), time.monotonic(), cores()
    numbers = (number for number in count() if number not in seconds)
    running: dict[Future[Examined], int] = {}
    is_late = False

    def wants_more() -> bool:
        begun = len(seconds) + len(running)
        return not is_late and begun < most_sites and budget.spent(begun, sum(seconds.values())) < 1

    with worker_pool(workers) as pool:
        while wants_more() or running:
            report(min(budget.spent(len(seconds), sum(seconds.values())), 1), f"judge, site {len(seconds) + 1}")
            while wants_more() and len(running) < workers:
                number = next(numbers)
                running[pool.submit(_examined, bundle.folder, seed, records, number)] = number
            for done in wait(running, return_when=FIRST_COMPLETED).done:
                number = running.pop(done)
                seconds[number] = done.result()["seconds"]
                yield number, done.result()
            is_late = time.monotonic() > deadline
    busy = (sum(seconds.values()) - earlier_s) / (workers * (time.monotonic() - began))
    log.info("judge: %d sites; the %d workers wait %.0f%% of the time", len(seconds), workers, 100 * max(1 - busy, 0))
