"""Large, distant and clipped events.

python -m benchmarks.large [--seeds N] [--made FOLDER...] [--each] [--models DIR]

Each FOLDER holds a site.toml, a truth.csv, and a miniSEED file for each of its events, named after it.
"""

import argparse
import csv
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calibration.sitefile.load import load_site
from calibration.synthetics.large import large_records
from calibration.synthetics.sites import PLANS, as_surveyed, make_site
from calibration.traveltimes.cache import site_tables
from edge.catalogue.parsing import event_of_row
from edge.catalogue.records import Event, Motion
from edge.catalogue.rows import event_row, summary
from edge.inference.bundle import open_bundle
from edge.inference.pickers import Pickers, load_pickers
from edge.processing.context import ProcessingContext
from edge.site.settings import Sensor, TrafficLight
from edge.site.site import Site
from edge.streaming.results import events_in
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import Frame
from tests.support.payloads import covariance, position

RED_MW = 1.0
SITES = {"Layered rock, one well": ("one well", 1e10), "Surface array": ("surface", 2e9)}  # plan, counts per m/s


@dataclass(frozen=True)
class Record:
    """One event's recording."""

    site: Site
    truth: Event
    frames: list[Frame]


def site_with_light(plan_name: str, counts_per_m_s: float, seed: int) -> Site:
    """A site with thresholds of magnitude.

    Args:
        plan_name: one of `PLANS`.
        counts_per_m_s: the sensitivity of its geophones.
        seed: of its layers and its tools' azimuths.
    """
    plan = PLANS[plan_name]
    site = make_site(plan, seed)
    sensor = Sensor(counts_per_m_s=counts_per_m_s, natural_frequency_hz=plan.band_hz[0] / 2)
    light = TrafficLight(amber_mw=0.0, red_mw=RED_MW)
    return replace(site, settings=site.settings.model_copy(update={"sensor": sensor, "traffic_light": light}))


def own_records(name: str, seed: int) -> Iterator[Record]:
    """Twelve events at one of `SITES`."""
    plan_name, counts_per_m_s = SITES[name]
    site = site_with_light(plan_name, counts_per_m_s, seed)
    for record in large_records(site, PLANS[plan_name].rate_hz, seed):
        yield Record(as_surveyed(site, seed), record.truth[0], list(record.frames()))


def made_records(folder: Path) -> Iterator[Record]:
    """Those of a folder."""
    site = load_site(folder)
    with (folder / "truth.csv").open() as file:
        for row in csv.DictReader(file):
            truth = row | {key: float(row[key]) for key in ("east_m", "north_m", "depth_m", "mw")}
            yield Record(site, event_of_row(truth), list(Recording([folder / f"{row['event_id']}.mseed"]).frames()))


def score(record: Record, pickers: Pickers, each: bool) -> np.ndarray:
    """Whether it gave exactly one event, at the right place and of the right size; and whether it clipped."""
    pipeline = StreamingPipeline(ProcessingContext.at_site(record.site, site_tables(record.site), pickers))
    results = [result for frame in record.frames for result in pipeline.feed([frame])]
    results += pipeline.finish()
    events = list(events_in(results))
    motions = [result for result in results if isinstance(result, Motion)]
    truth = record.truth
    rows = [event_row(event) for event in events if event.time_ns > truth.time_ns - 2e9]
    result = np.zeros(4, int)
    miss_m = np.full(3, np.nan)
    if rows:
        row = max(rows, key=lambda row: -9 if row["mw"] is None else row["mw"])
        miss_m = position(row) - position(truth)
        mw = -9 if row["mw"] is None else row["mw"]
        placed = (np.abs(miss_m) <= 3 * np.sqrt(np.diag(covariance(row)))).all() and np.linalg.norm(miss_m) <= 400
        bounded = "lower_bound" in row["flags"] and min(RED_MW, truth.mw - 0.4) <= mw <= truth.mw + 0.2
        sized = bounded if "lower_bound" in row["flags"] else abs(mw - truth.mw) <= 0.4
        result = np.array([len(rows) == 1, placed, sized, "clipped" in row["flags"]], int)
    if each and (not result[:3].all() or motions):
        print(f"  {truth.event_id}: {result}, off by {miss_m.round()}, {[motion.state for motion in motions]}")
        print("".join(f"      {summary(row)}\n" for row in rows), end="")
    return result


def report(name: str, sets: Iterable[Iterable[Record]], pickers: Pickers, each: bool) -> None:
    """One row, with a count for each set."""
    counts = np.array([np.sum([score(record, pickers, each) for record in records], axis=0) for records in sets])
    print(f"| {name} | " + " | ".join(", ".join(map(str, column)) for column in counts.T) + " |", flush=True)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--made", type=Path, nargs="*", default=[])
    parser.add_argument("--each", action="store_true", help="show every event that misses")
    parser.add_argument("--models", type=Path)
    arguments = parser.parse_args()
    pickers = load_pickers(open_bundle(arguments.models), "cpu")
    print("| Of twelve, for each seed | One event | Placed | Sized | Clipped |\n|---|---|---|---|---|")
    if arguments.made:
        report("From files", map(made_records, arguments.made), pickers, arguments.each)
    for name in SITES if arguments.seeds else ():
        report(name, (own_records(name, seed) for seed in range(1, arguments.seeds + 1)), pickers, arguments.each)


if __name__ == "__main__":
    main()
