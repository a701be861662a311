"""The default bundle on simulated sites, and on hours of nothing but decoys.

python -m benchmarks.sites [EVENTS]
python -m benchmarks.sites decoys [MINUTES]
"""

import sys
from dataclasses import replace

import numpy as np

from calibration.synthetics.noise import DECOYS, log_uniform
from calibration.synthetics.recordings import START_NS, Simulation
from calibration.synthetics.sites import PLANS, Plan, make_site, make_stage
from calibration.synthetics.trials import trial
from calibration.traveltimes.cache import site_tables
from edge.inference.bundle import open_bundle
from edge.inference.pickers import load_pickers
from edge.pipeline import Pipeline
from firmware_bridge.frames import NS

COLUMNS = {
    "Recall: clear, weak, faint": ("clear_recall", "weak_recall", "faint_recall"),
    "False": ("unmatched",),
    "P, S found": ("p_found", "s_found"),
    "P, S error (ms)": ("p_mean_error_ms", "s_mean_error_ms"),
    "Median error: clear, weak (m)": ("clear_median_m", "weak_median_m"),
    "Inside 90%: P, S, position": ("p_inside_90", "s_inside_90", "inside_90"),
    "Mw error": ("mw_mean_error",),
}


def sites(events: int) -> None:
    """One row for each of `PLANS`."""
    pickers = load_pickers(open_bundle(), "cpu")
    print("| Site | " + " | ".join(COLUMNS) + " |\n|---" + "|---" * len(COLUMNS) + "|")
    for seed, (name, plan) in enumerate(PLANS.items(), start=500):
        scores = trial(make_stage(plan, events, seed), pickers).scores()
        cells = (
            ", ".join("-" if scores.get(key) is None else f"{round(scores[key], 2):g}" for key in keys)
            for keys in COLUMNS.values()
        )
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


def decoys(minutes: int) -> None:
    """Loud harmonics, a tube wave or spike every five seconds, and a twentieth of the frames lost for ten minutes."""
    site, rng = make_site(replace(Plan(), levels=15)), np.random.default_rng(3)
    pipeline, found = Pipeline.at_site(site, site_tables(site), load_pickers(open_bundle(), "cpu"), patience_s=2.0), 0
    for minute in range(minutes):
        simulation = Simulation(site, 2000.0, 60, seed=400 + minute, hum=3.0, start_ns=START_NS + 60 * minute * NS)
        for i in range(12):
            simulation.add_decoy(2 + 5 * i, ("tube wave", DECOYS[0])[i % 2], log_uniform(rng, 5, 300))
        found += len(list(pipeline.feed(f for f in simulation.frames() if minute >= 10 or rng.random() > 0.05)))
        if minute == 9:
            print(f"coverage reported with one frame in twenty lost: {pipeline.health.coverage:.3f}")
    print(f"{found + len(list(pipeline.finish()))} false events in {minutes} minutes with {12 * minutes} decoys")


if __name__ == "__main__":
    if sys.argv[1:2] == ["decoys"]:
        decoys(int(sys.argv[2]) if sys.argv[2:] else 120)
    else:
        sites(int(sys.argv[1]) if sys.argv[1:] else 60)
