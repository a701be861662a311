"""The traffic light, when a gap cuts an event that should turn it amber.

python -m benchmarks.large_gaps [--events N] [--gaps N] [--seed N] [--only SITE] [--each]

Each event is first processed whole. Amber is then put just under the magnitude that it got, and red well above.
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.large import SITES
from calibration.synthetics.large import ORIGIN_S, large_record
from calibration.synthetics.sites import PLANS, make_site
from calibration.traveltimes.cache import site_tables
from edge.catalogue.records import Event, Motion
from edge.catalogue.rows import Row, event_row, motion_row, summary
from edge.inference.bundle import open_bundle
from edge.inference.pickers import Pickers, load_pickers
from edge.processing.context import ProcessingContext
from edge.service.light.rules import alert
from edge.service.monitoring import tolerated_gaps_s
from edge.service.snapshot import Snapshot
from edge.site.settings import Sensor, TrafficLight
from edge.site.site import Site
from edge.streaming.results import ProcessedBlock
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.frames import NS, Frame
from tests.support.payloads import covariance, position

SOURCES = (("inside", 1.5), ("inside", 0.5), ("below", 1.5), ("inside", -0.5), ("beside", 1.5))
AMBER_UNDER = 0.2  # the magnitude that the whole event got
RED_OVER = 0.6  # that magnitude
GAP_S = (0.02, 0.6)  # drawn evenly on a log scale
LOW_GAIN = 0.01  # of the site's usual gain, at which nothing clips
LEAD_S = 3.0  # of samples before the origin
TAIL_S = 4.5  # and after it
MW_TOLERANCE = 0.3
PGV_TOLERANCE = 1.5
LOST = "Lost"  # with no trace, in a gap that makes the light unknown by itself, but not for the hold
FAULTS = ("Green", "Red", "Mw too high", "Mw too low, and no bound", "Velocity too high", "Over three errors off")


@dataclass(frozen=True)
class Result:
    """What the pipeline made of one recording."""

    events: list[Row]
    motions: list[Row]  # the last word on each
    light: str
    gap_noticed: bool  # whether a live box would be unknown for the gap itself

    @property
    def largest(self) -> Row | None:
        """Of the events that have a magnitude."""
        return max((row for row in self.events if row["mw"] is not None), key=lambda row: row["mw"], default=None)


def with_thresholds(site: Site, mw: float) -> Site:
    """For an event of that magnitude."""
    light = TrafficLight(amber_mw=mw - AMBER_UNDER, red_mw=mw + RED_OVER)
    return replace(site, settings=site.settings.model_copy(update={"traffic_light": light}))


def process(context: ProcessingContext, frames: list[Frame]) -> Result:
    """The light is that which the events and motions hold, after the gap itself is forgotten."""
    assert context.locator
    pipeline = StreamingPipeline(context)
    told = list[Motion]()
    unseen_s: list[float] = []  # after each block; the last two hold the end of the recording
    events = []
    for result in pipeline.process([frame] for frame in frames):
        if isinstance(result, Event):
            events.append(event_row(result))
        elif isinstance(result, Motion):
            told.append(result)
        elif isinstance(result, ProcessedBlock):
            unseen_s.append(pipeline.health.unseen_s)
    motions = list({motion.motion_id: motion_row(motion) for motion in told}.values())
    site = context.locator.site
    snapshot = Snapshot.of(pipeline)
    light = alert(events, site, frames[-1].end_ns, None, motions)["light"]
    bearable_s = tolerated_gaps_s(site.settings.traffic_light, snapshot.detectable_mw)
    return Result(events, motions, light, max(unseen_s[:-2]) > bearable_s)


def without(frames: list[Frame], start_ns: int, end_ns: int, stations: set[str]) -> list[Frame]:
    """The frames, less a span of time on some stations."""
    parts = []
    for frame in frames:
        if frame.channel.station in stations:
            parts += [frame.between(frame.start_ns, start_ns), frame.between(end_ns, frame.end_ns)]
        else:
            parts.append(frame)
    return sorted((part for part in parts if len(part.samples)), key=lambda part: part.start_ns)


def faults_of(cut: Result, whole: Row) -> Iterator[str]:
    """Those of `FAULTS` that a result has, against the event that the whole recording gave."""
    if cut.light in ("green", "red"):
        yield cut.light.capitalize()
    if any((row["pgv_m_s"] or 0) > PGV_TOLERANCE * whole["pgv_m_s"] for row in cut.events + cut.motions):
        yield "Velocity too high"
    if (row := cut.largest) is None:
        return
    if row["mw"] > whole["mw"] + MW_TOLERANCE:
        yield "Mw too high"
    if row["mw"] < whole["mw"] - MW_TOLERANCE and "lower_bound" not in row["flags"]:
        yield "Mw too low, and no bound"
    if np.linalg.norm(position(row) - position(whole)) > 3 * np.sqrt(np.trace(covariance(row) + covariance(whole))):
        yield "Over three errors off"


def trials(name: str, number: int, arguments: argparse.Namespace, pickers: Pickers) -> Iterator[list[str]]:
    """The light and the faults for each gap in one event."""
    plan_name, gain = SITES[name]
    plan = PLANS[plan_name]
    seed = 1000 * arguments.seed + number
    kind, mw = SOURCES[number % len(SOURCES)]
    sensor = Sensor(counts_per_m_s=gain * (LOW_GAIN if mw > 0 else 1), natural_frequency_hz=plan.band_hz[0] / 2)
    site = make_site(plan, arguments.seed)
    site = with_thresholds(replace(site, settings=site.settings.model_copy(update={"sensor": sensor})), mw)
    record = large_record(site, plan.rate_hz, kind, mw, seed)
    span_ns = [record.start_ns + round((ORIGIN_S + offset_s) * NS) for offset_s in (-LEAD_S, TAIL_S)]
    frames = [frame for frame in record.frames() if span_ns[0] <= frame.start_ns < span_ns[1]]
    tables = site_tables(site)
    if (whole := process(ProcessingContext.at_site(site, tables, pickers), frames).largest) is None:
        return
    if abs(whole["mw"] - mw) > MW_TOLERANCE:
        print(f"  left out: {kind} {seed}, which gets Mw {whole['mw']} for {mw} with no gap")
        return

    context = ProcessingContext.at_site(with_thresholds(site, whole["mw"]), tables, pickers)
    rng = np.random.default_rng(seed)
    arrivals_ns = [pick.time_ns for pick in record.truth[0].picks]
    for _ in range(arguments.gaps):
        length_ns = round(np.exp(rng.uniform(*np.log(GAP_S))) * NS)
        start_ns = int(rng.integers(min(arrivals_ns) - length_ns, max(arrivals_ns) + NS // 20))
        share = rng.choice([1, 1, 1, 0.6])  # of the receivers that lose it
        stations = {station for station in site.receivers.names if rng.random() < share}
        cut = process(context, without(frames, start_ns, start_ns + length_ns, stations))
        if cut.light == "green" and not cut.events and cut.gap_noticed:
            yield [LOST]
            continue
        faults = list(faults_of(cut, whole))
        if faults and arguments.each:
            after_ms = (start_ns - record.truth[0].time_ns) // 10**6
            print(f"  {kind} {seed}: {length_ns // 10**6} ms from {after_ms} ms on {len(stations)}: {faults}")
            for row in (whole, *cut.events):
                print(f"      {summary(row)}  {row['pgv_m_s']} m/s")
            for row in cut.motions:
                print(f"      motion: {row['state']}, {row['pgv_m_s']} m/s")
        yield [cut.light, *faults]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--events", type=int, default=10, help="at each site")
    parser.add_argument("--gaps", type=int, default=12, help="in each event, one at a time")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", choices=list(SITES))
    parser.add_argument("--each", action="store_true", help="show every gap that gives a fault")
    arguments = parser.parse_args()
    pickers = load_pickers(open_bundle(), "cpu")
    columns = ("amber", "unknown", LOST, *FAULTS)
    print("| Site | " + " | ".join(column[0].upper() + column[1:] for column in columns) + " |")
    print("|---" * (len(columns) + 1) + "|")
    for name in [arguments.only] if arguments.only else SITES:
        counts: Counter[str] = Counter()
        for number in range(arguments.events):
            for outcome in trials(name, number, arguments, pickers):
                counts.update(outcome)
        print(f"| {name} | " + " | ".join(str(counts[column]) for column in columns) + " |", flush=True)


if __name__ == "__main__":
    main()
