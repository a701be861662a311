"""Floods of small events, whose waves overlap.

python -m benchmarks.flood [--seeds N] [--first-seed N] [--seconds S] [--only NAME]
python -m benchmarks.flood --made FOLDER...

Each FOLDER holds a site.toml, miniSEED files, and a folder truth with an events.csv and perhaps a picks.csv.
"""

import argparse
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks.large import site_with_light
from calibration.sitefile.load import load_site
from calibration.synthetics.flood import Flood
from calibration.synthetics.recordings import COUNTS_PER_M_S, Simulation
from calibration.synthetics.sites import PLANS, as_surveyed
from calibration.traveltimes.cache import site_tables
from edge.catalogue.records import BY_SEMBLANCE, Event, Motion
from edge.catalogue.rows import event_row, motion_row
from edge.inference.bundle import open_bundle
from edge.inference.executor import Executor
from edge.inference.pickers import Pickers, load_pickers
from edge.processing.context import ProcessingContext
from edge.service.light.rules import RANK, light_for_event, light_for_motion
from edge.site.site import Site
from edge.streaming.results import events_in
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import Frame
from reporting.exchange.reading import read_catalogue
from reporting.scoring import Comparison, tolerance_for

FLOODS = {  # each with its kind of site, and the seconds by which its slow S wave trails
    "One well, 4 a second": ("one well", Flood(4.0), 0.0),
    "One well, 8 a second": ("one well", Flood(8.0), 0.0),
    "One well, 8 a second, split S": ("one well", Flood(8.0), 0.02),
    "Two wells, 8 a second": ("two wells", Flood(8.0), 0.0),
    "Hard rock, 12 a second": ("hard rock, 4 kHz", Flood(12.0, least_mw=-2.2), 0.0),
    "Surface, 2 a second": ("surface", Flood(2.0, least_mw=-1.2), 0.0),
}
COLUMNS = (
    "Events",
    "Found (by semblance)",
    "False (by semblance)",
    "Over 100 m off (unflagged)",
    "Unexplained motions",
    "Light",
    "CPU ms for each",
)
_QUIET_S = 3.0  # before a flood and after it
_MISPLACED_M = 100.0


@dataclass(frozen=True)
class FloodRecord:
    """A recording, and the events in it."""

    site: Site
    truth: list[Event]
    frames: list[Frame]


def own_record(name: str, seed: int, seconds: float) -> FloodRecord:
    """One of `FLOODS` that lasts so long."""
    plan_name, flood, splitting_s = FLOODS[name]
    plan = PLANS[plan_name]
    site = site_with_light(plan_name, COUNTS_PER_M_S, seed)
    ground = replace(plan.ground, splitting_s=splitting_s)
    simulation = Simulation(site, plan.rate_hz, seconds + 2 * _QUIET_S, seed, ground)
    flood.add_to(simulation, _QUIET_S, _QUIET_S + seconds)
    return FloodRecord(as_surveyed(site, seed), simulation.truth, list(simulation.frames()))


def made_record(folder: Path) -> FloodRecord:
    """That of a folder."""
    frames = Recording(sorted(folder.glob("*.mseed"))).frames()
    return FloodRecord(load_site(folder), list(read_catalogue(folder / "truth")), list(frames))


def scores(record: FloodRecord, pickers: Pickers) -> list[str]:
    """A value for each of `COLUMNS`. The light is the most severe that any event or motion calls for."""
    site = record.site
    pipeline = StreamingPipeline(ProcessingContext.at_site(site, site_tables(site), pickers), executor=Executor())
    started_s = time.process_time()
    results = [result for result in pipeline.process([record.frames]) if isinstance(result, Event | Motion)]
    cpu_s = time.process_time() - started_s

    events = list(events_in(results))
    motions = {result.motion_id: motion_row(result) for result in results if isinstance(result, Motion)}
    lights = [light_for_event(event_row(event), site).light for event in events]
    lights += [light_for_motion(row, site).light for row in motions.values()]
    comparison = Comparison(record.truth, events, tolerance_for(site.settings.signal.band_hz))
    is_misplaced = np.linalg.norm(comparison.offsets_m(), axis=1) > _MISPLACED_M
    is_unflagged = np.array(["review" not in found.flags for _, found in comparison.pairs], bool)
    true_by_semblance = sum(BY_SEMBLANCE in found.flags for _, found in comparison.pairs)
    false_by_semblance = sum(BY_SEMBLANCE in event.flags for event in events) - true_by_semblance
    return [
        f"{len(record.truth)}",
        f"{len(comparison.pairs)} ({true_by_semblance})",
        f"{len(events) - len(comparison.pairs)} ({false_by_semblance})",
        f"{is_misplaced.sum()} ({(is_misplaced & is_unflagged).sum()})",
        f"{sum(row['state'] != 'explained' for row in motions.values())}",
        max(lights, key=RANK.index, default="green"),
        f"{1e3 * cpu_s / max(len(events), 1):.0f}",
    ]


def report(name: str, records: Iterable[FloodRecord], pickers: Pickers) -> None:
    """One row, with a value for each record."""
    columns = zip(*(scores(record, pickers) for record in records), strict=True)
    print(f"| {name} | " + " | ".join(", ".join(column) for column in columns) + " |", flush=True)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--first-seed", type=int, default=900)
    parser.add_argument("--seconds", type=float, default=20.0)
    parser.add_argument("--only", choices=FLOODS)
    parser.add_argument("--made", type=Path, nargs="+", default=[], help="score these folders instead")
    arguments = parser.parse_args()
    pickers = load_pickers(open_bundle(), "cpu")
    print("| Flood | " + " | ".join(COLUMNS) + " |\n|---" + "|---" * len(COLUMNS) + "|")
    for folder in arguments.made:
        report(folder.name, [made_record(folder)], pickers)
    if arguments.made:
        return
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    for name in [arguments.only] if arguments.only else FLOODS:
        report(name, (own_record(name, seed, arguments.seconds) for seed in seeds), pickers)


if __name__ == "__main__":
    main()
