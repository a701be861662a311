"""From a request to a bundle with a new judge."""

import json
import time
from collections.abc import Callable, Iterable
from itertools import count
from pathlib import Path
from typing import Any

from edge.inference.bundle import Bundle
from edge.inference.pickers import load_pickers
from export.bundling.writer import write_judge
from export.judging.cases import Labelled, cases_of, real_cases
from export.judging.drills import decoy_scene, electrical_scene, swarm_scene
from export.judging.fit import fit_judge
from export.judging.scenes import Scene, random_scene, wide_scene
from export.training.request import Request, claim_checkpoints
from firmware_bridge.errors import ModelError

_FEWEST = 10  # false candidates, and real ones that were located
_KINDS = (random_scene, swarm_scene, random_scene, electrical_scene, decoy_scene, wide_scene)
_SCENES_PER_SEED = 100_000


def _saved_scenes(folder: Path, version: str) -> dict[int, dict[str, Any]]:
    """By their number, those that an earlier run of the same networks left."""
    saved = {int(path.stem.split("-")[1]): json.loads(path.read_text()) for path in sorted(folder.glob("scene-*.json"))}
    return {number: scene for number, scene in saved.items() if scene["version"] == version}


def _scene(seed: int, number: int) -> Scene:
    """The kinds in turn. The one that comes twice in a round has two seeds."""
    rounds, turn = divmod(number, len(_KINDS))
    return _KINDS[turn]((seed + 1) * _SCENES_PER_SEED + 2 * rounds + turn // 2)


def train_judge(request: Request, report: Callable[[float, str], None], labelled: Iterable[Labelled] = ()) -> Bundle:
    """Run the networks of `request.base` on new sites until the minutes are spent, and fit the judge to what they find.

    Each site's candidates are saved, so the same request goes on where it stopped. Those of the `labelled` real
    records are added. Raises FracboxError.
    """
    assert request.base
    folder, pickers = claim_checkpoints(request), load_pickers(request.base, "cpu")
    scenes = _saved_scenes(folder, pickers.version)
    while (spent_s := sum(scene["seconds"] for scene in scenes.values())) < 60 * request.minutes:
        report(spent_s / (60 * request.minutes), f"judge, site {len(scenes) + 1}")
        began, number = time.monotonic(), next(number for number in count() if number not in scenes)
        cases = cases_of(_scene(request.seed, number), pickers)
        scenes[number] = {"version": pickers.version, "seconds": time.monotonic() - began, "cases": cases}
        (folder / "scene.part").write_text(json.dumps(scenes[number]))
        (folder / "scene.part").replace(folder / f"scene-{number:05d}.json")
    cases = [case for number in sorted(scenes) for case in scenes[number]["cases"]]
    real = [case for number, its in enumerate(labelled) for case in real_cases(its, -1 - number, pickers)]
    cases += real
    false, placed = [c for c in cases if not c["real"]], [c for c in cases if c["misplaced"] is not None]
    if min(len(false), len(placed)) < _FEWEST or len({case["scene"] for case in placed}) < 2:
        raise ModelError(f"{len(cases)} candidates are too few to learn a judge from; repeat this with more --minutes")
    judge, figures = fit_judge(cases, request.seed)
    record = {"command": request.command, "seed": request.seed, "sites": len(scenes), "minutes": round(spent_s / 60, 1)}
    record |= {"real_candidates": len(real)} | ({"credit": request.credit} if request.credit else {})
    return write_judge(request.folder, judge, record | figures, request.base)
