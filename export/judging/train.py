"""From a request to a bundle with a new judge."""

import json
import os
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from functools import cache, partial
from itertools import count
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from edge.inference.bundle import Bundle, open_bundle
from edge.inference.pickers import Pickers, load_pickers
from edge.inference.workers import spare_cores
from export.bundling.writer import write_judge
from export.judging.cases import Labelled, cases_of, real_cases
from export.judging.drills import decoy_scene, echo_scene, electrical_scene, swarm_scene
from export.judging.fit import fit_judge
from export.judging.gaps import add_gaps
from export.judging.grafts import grafted_scene
from export.judging.machines import add_machines
from export.judging.scenes import Scene, random_scene, slow_scene, wide_scene
from export.training.request import Request, claim_checkpoints
from export.training.stations import Record
from firmware_bridge.errors import ModelError

Report = Callable[[float, str], None]  # the share that is done, and what is being done
_FEWEST = 10  # false candidates, and real ones that were located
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


def _saved_scenes(folder: Path, version: str) -> dict[int, dict[str, Any]]:
    """By their number, those that an earlier run of the same networks left."""
    saved = {int(path.stem.split("-")[1]): json.loads(path.read_text()) for path in sorted(folder.glob("scene-*.json"))}
    return {number: scene for number, scene in saved.items() if scene["version"] == version}


def _scene(seed: int, number: int, records: Sequence[Record]) -> Scene:
    """The kinds in turn. With no real records there are no grafts."""
    grafted = [partial(grafted_scene, records=records)] * (_GRAFTS if records else 0)
    kinds: list[Callable[[int], Scene]] = [*_KINDS, *grafted]
    scene = kinds[number % len(kinds)]((seed + 1) * _SCENES_PER_SEED + number)
    add_machines(scene)
    add_gaps(scene)
    return scene


def _examined(bundle: Path, seed: int, records: Sequence[Record], number: int) -> dict[str, Any]:
    """One scene's candidates, and the seconds of one core that they took."""
    pickers, began = _pickers_of(bundle), time.process_time()
    cases = cases_of(_scene(seed, number, records), pickers)
    return {"version": pickers.version, "seconds": time.process_time() - began, "cases": cases}


@cache
def _pickers_of(bundle: Path) -> Pickers:
    return load_pickers(open_bundle(bundle), "cpu")


def _one_thread() -> None:
    os.environ["OMP_NUM_THREADS"] = "1"


def _gather_scenes(request: Request, version: str, records: Sequence[Record], report: Report) -> list[dict[str, Any]]:
    """Those that were saved, and new ones on every core until the budget is spent."""
    assert request.base
    folder, cores = claim_checkpoints(request), spare_cores() + 1
    scenes, running = _saved_scenes(folder, version), dict[Future[dict[str, Any]], int]()
    numbers = (number for number in count() if number not in scenes)
    examine = partial(_examined, request.base.folder, request.seed, records)

    def spent() -> float:
        return request.budget.spent(len(scenes) + len(running), sum(scene["seconds"] for scene in scenes.values()))

    with ProcessPoolExecutor(cores, get_context("spawn"), _one_thread) as pool:
        while spent() < 1 or running:
            report(min(spent(), 1), f"judge, site {len(scenes) + 1}")
            while spent() < 1 and len(running) < cores:
                number = next(numbers)
                running[pool.submit(examine, number)] = number
            for done in wait(running, return_when=FIRST_COMPLETED).done:
                number = running.pop(done)
                scenes[number] = done.result()
                (folder / "scene.part").write_text(json.dumps(scenes[number]))
                (folder / "scene.part").replace(folder / f"scene-{number:05d}.json")
    return [scenes[number] for number in sorted(scenes)]


def train_judge(
    request: Request, report: Report, labelled: Iterable[Labelled] = (), records: Sequence[Record] = ()
) -> Bundle:
    """Run the networks of `request.base` on new sites until the budget is spent, and fit the judge to what they find.

    Minutes are those of all cores together, and a step is a site. Each site's candidates are saved, so the same request
    goes on where it stopped. Those of the `labelled` recordings are added, and single stations' `records` are grafted
    onto some of the sites. Raises FracboxError.
    """
    assert request.base
    pickers = load_pickers(request.base, "cpu")
    scenes = _gather_scenes(request, pickers.version, records, report)
    spent_s = sum(scene["seconds"] for scene in scenes)
    cases = [case for scene in scenes for case in scene["cases"]]
    real = [case for number, its in enumerate(labelled) for case in real_cases(its, -1 - number, pickers)]
    cases += real
    false, placed = [c for c in cases if not c["real"]], [c for c in cases if c["misplaced"] is not None]
    if min(len(false), len(placed)) < _FEWEST or len({case["scene"] for case in placed}) < 2:
        raise ModelError(f"{len(cases)} candidates are too few to learn a judge from; repeat this with a larger budget")
    judge, figures = fit_judge(cases, request.seed)
    record = {"command": request.command, "seed": request.seed, "sites": len(scenes), "minutes": round(spent_s / 60, 1)}
    record |= {"real_candidates": len(real)} | ({"credit": request.credit} if request.credit else {})
    return write_judge(request.folder, judge, record | figures, request.base)
