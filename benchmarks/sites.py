"""The default bundle on simulated sites, and on hours of nothing but decoys.

python -m benchmarks.sites [EVENTS]
python -m benchmarks.sites decoys [MINUTES]
"""

import sys
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from benchmarks.classifier import say_reviews
from calibration.synthetics.draws import log_uniform
from calibration.synthetics.recordings import START_NS, Simulation
from calibration.synthetics.sites import PLANS, Plan, make_site, make_stage
from calibration.traveltimes.cache import site_tables
from edge.catalogue.records import Event, Motion
from edge.catalogue.rows import event_row, motion_row, summary
from edge.inference.bundle import open_bundle
from edge.inference.pickers import load_pickers
from edge.processing.context import ProcessingContext
from edge.service.light.rules import light_for_event, light_for_motion
from edge.site.settings import TrafficLight
from edge.streaming.results import Result
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.frames import NS, from_iso
from reporting.trials import trial
from tests.support.scenes import with_settings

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
    reviews = []
    print("| Site | " + " | ".join(COLUMNS) + " |\n|---" + "|---" * len(COLUMNS) + "|")
    for seed, (name, plan) in enumerate(PLANS.items(), start=500):
        comparison = trial(make_stage(plan, events, seed), pickers)
        scores = comparison.scores()
        error_m = np.linalg.norm(comparison.offsets_m(), axis=1)
        matched = {found.event_id: its for (_, found), its in zip(comparison.pairs, error_m, strict=True)}
        reviews += [("review" in event.flags, matched.get(event.event_id, np.inf)) for event in comparison.found]
        cells = (
            ", ".join("-" if scores.get(key) is None else f"{round(scores[key], 2):g}" for key in keys)
            for keys in COLUMNS.values()
        )
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)
    say_reviews(*np.array(reviews).T)


def decoys(minutes: int) -> None:
    """Strong harmonics and a decoy every five seconds. For ten minutes a twentieth of the frames is lost too."""
    site = make_site(replace(Plan(), levels=15))
    rng = np.random.default_rng(3)
    site = with_settings(site, traffic_light=TrafficLight(amber_mw=0.0, red_mw=1.0, amber_pgv_m_s=1e-4))
    pipeline = StreamingPipeline(
        ProcessingContext.at_site(site, site_tables(site), load_pickers(open_bundle(), "cpu")), patience_s=2.0
    )
    rows = []
    motions = {}

    def collect(results: Iterable[Result]) -> None:
        for result in results:
            if isinstance(result, Event):
                rows.append(event_row(result))
            elif isinstance(result, Motion):
                motions.setdefault(result.motion_id, motion_row(result))

    for minute in range(minutes):
        simulation = Simulation(site, 2000.0, 60, seed=400 + minute, hum=3.0, start_ns=START_NS + 60 * minute * NS)
        for i in range(12):
            simulation.add_decoy(
                2 + 5 * i,
                ("tube wave", "spike", "tube wave", "spike", "tool slip", "channel spikes")[i % 6],
                log_uniform(rng, 5, 300),
            )
        collect(pipeline.feed(f for f in simulation.frames() if minute >= 10 or rng.random() > 0.05))
        if minute == 9:
            print(f"coverage reported with one frame in twenty lost: {pipeline.health.coverage:.3f}")
    collect(pipeline.finish())
    lights = [light_for_event(row, site).light for row in rows] + [
        light_for_motion(row, site).light for row in motions.values()
    ]
    print(f"{len(rows)} false events in {minutes} minutes with {12 * minutes} decoys")
    for row in rows:
        minute, second = divmod((from_iso(row["picks"][0]["time"]) - START_NS) / NS, 60)
        print(f"  minute {minute:.0f}, second {second:.2f}, confidence {row['confidence']}: {summary(row)}")
    print(
        "the light was turned "
        + ", ".join(f"{light} {lights.count(light)} times" for light in ("unknown", "amber", "red"))
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["decoys"]:
        decoys(int(sys.argv[2]) if sys.argv[2:] else 120)
    else:
        sites(int(sys.argv[1]) if sys.argv[1:] else 60)
