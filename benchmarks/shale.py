"""The default bundle on randomly drawn strings in shale, of the kind that the classifier learns from, but none of them.

python -m benchmarks.shale [SITES] [--models DIR]
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np

from edge.inference.bundle import open_bundle
from edge.inference.pickers import load_pickers
from export.classifier.candidates import scene_pipeline
from export.classifier.scenes import Scene
from export.classifier.shale_scenes import shale_scene
from reporting.scoring import Comparison, tolerance_for

FIRST_SEED = 300  # training begins at 100,000


def kind_of(scene: Scene) -> str:
    """Its rock, and what the site file says of it."""
    if not scene.simulation.site.model.thomsen.any():
        return "Isotropic"
    return (
        "Anisotropic, and known to be" if scene.assumed.model.thomsen.any() else "Anisotropic, but taken as isotropic"
    )


def cells(comparisons: list[Comparison]) -> list[str]:
    """Of all their events together."""
    grades = [true.annotations.grade for one in comparisons for true in one.reference]
    errors_m = {
        grade: np.linalg.norm(np.vstack([one.offsets_m(grade) for one in comparisons]), axis=1)
        for grade in ("clear", "weak", "faint")
    }
    found = [len(one.pairs) for one in comparisons]
    inside = [one.scores()["inside_90_ellipsoid"] or 0 for one in comparisons]
    return [
        str(len(grades)),
        ", ".join(f"{len(errors_m[grade]) / grades.count(grade):.2f}" for grade in errors_m),
        str(sum(len(one.found) for one in comparisons) - sum(found)),
        ", ".join(f"{np.median(errors_m[grade]):.0f}" for grade in ("clear", "weak")),
        f"{np.average(inside, weights=found):.2f}",
    ]


def main() -> None:
    """One row for each kind of rock."""
    parser = argparse.ArgumentParser()
    parser.add_argument("sites", type=int, nargs="?", default=60)
    parser.add_argument("--models", type=Path)
    arguments = parser.parse_args()
    pickers = load_pickers(open_bundle(arguments.models), "cpu")
    comparisons = defaultdict(list)
    for seed in range(FIRST_SEED, FIRST_SEED + arguments.sites):
        scene = shale_scene(seed)
        if scene.located:
            found = list(scene_pipeline(scene, pickers, regional_search=True).events(scene.simulation.frames()))
            tolerance = tolerance_for(scene.assumed.settings.signal.band_hz)
            comparisons[kind_of(scene)].append(Comparison(scene.simulation.truth, found, tolerance))
    print("| Rock | Sites | Events | Recall: clear, weak, faint | False | Median error: clear, weak (m) | Inside |")
    print("|---" * 7 + "|")
    for kind, of_kind in sorted(comparisons.items()):
        print(f"| {kind} | {len(of_kind)} | " + " | ".join(cells(of_kind)) + " |")


if __name__ == "__main__":
    main()
