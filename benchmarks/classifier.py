"""The classifier on rough simulated sites that it was not trained on.

python -m benchmarks.classifier PICTURE [--sites N] [--models DIR]

The threshold is set low, so that the reliability plot has candidates of every confidence. The other figures count
only the events that the usual threshold lets through.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from edge.catalogue.arrays import position
from edge.catalogue.rounding import rounded
from edge.inference.bundle import open_bundle
from edge.inference.pickers import Pickers, load_pickers
from edge.site.settings import Classification
from export.classifier.candidates import scene_pipeline
from export.classifier.scenes import random_scene
from reporting.scoring import Comparison, tolerance_for
from tests.support.scenes import with_settings

LOW_THRESHOLD = 0.02
FAR_M = 100.0
NEAR_M = 30.0
_EDGES = np.array([0, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 1.001])


def outcomes(seed: int, pickers: Pickers) -> list[tuple[float, bool, float]]:
    """For each event: its confidence, whether it is flagged for review, and its error, which is infinite if false."""
    scene = random_scene(seed)
    site = with_settings(scene.assumed, judge=Classification(least_confidence=LOW_THRESHOLD))
    if not scene.located:
        return []
    pipeline = scene_pipeline(replace(scene, assumed=site), pickers)
    events = [rounded(event) for event in pipeline.events(scene.simulation.frames())]
    pairs = Comparison(scene.simulation.truth, events, tolerance_for(site.settings.signal.band_hz)).pairs
    error_m = {found.event_id: np.linalg.norm(position(found) - position(true)) for true, found in pairs}
    return [(event.confidence, "review" in event.flags, error_m.get(event.event_id, np.inf)) for event in events]


def plot(confidence: np.ndarray, real: np.ndarray, path: Path) -> float:
    """Draw the share that is real against the confidence, and return their mean difference."""
    bins = [np.digitize(confidence, _EDGES) == i for i in np.unique(np.digitize(confidence, _EDGES))]
    said, true, counts = np.array([(confidence[its].mean(), real[its].mean(), its.sum()) for its in bins]).T
    figure = Figure((4.6, 4.4), layout="constrained")
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], color="0.6", linestyle="--", linewidth=1)
    axes.errorbar(said, true, np.sqrt(true * (1 - true) / counts), marker="o", capsize=3)
    for x, y, count in zip(said, true, counts, strict=True):
        axes.annotate(f"{count:.0f}", (x, y), (7, -11), textcoords="offset points", fontsize=8)
    axes.set(xlabel="confidence", ylabel="share that is real", xlim=(0, 1.1), ylim=(0, 1.04))
    axes.set_title("Each point with its count and standard error", fontsize=10)
    figure.savefig(path, dpi=100)
    return float(np.average(np.abs(said - true), weights=counts))


def say_reviews(review: np.ndarray, error_m: np.ndarray) -> None:
    """Print how many of the bad events are flagged, and how many of the good."""
    for name, which in (
        (f"false or over {FAR_M:g} m off", error_m > FAR_M),
        (f"within {NEAR_M:g} m", error_m <= NEAR_M),
    ):
        print(f"{name}: {review[which].sum():.0f} of {which.sum()} are flagged for review")


def main() -> None:
    """Print the figures."""
    parser = argparse.ArgumentParser()
    parser.add_argument("picture", type=Path)
    parser.add_argument("--sites", type=int, default=60)
    parser.add_argument("--models", type=Path)
    arguments = parser.parse_args()
    pickers = load_pickers(open_bundle(arguments.models), "cpu")
    confidence, review, error_m = np.array(
        [one for seed in range(arguments.sites) for one in outcomes(seed, pickers)]
    ).T
    miss = plot(confidence, np.isfinite(error_m), arguments.picture)
    print(f"{len(confidence)} candidates; confidence misses the share that is real by {miss:.3f} on average")
    kept = confidence >= Classification().least_confidence
    print(f"{kept.sum()} events, of which {np.isinf(error_m[kept]).sum()} are false")
    say_reviews(review[kept], error_m[kept])


if __name__ == "__main__":
    main()
