"""The traffic light, for strong signals that are no local earthquake.

python -m benchmarks.nuisances [--count N] [--seed N] [--only KIND] [--site NAME] [--live [--boxes N]] [--each]
                               [--models DIR]

From files, each nuisance has a recording and a pipeline of its own. With --live they follow each other closely, and
are played in real time. The box is behind by the time from when a sample was due on the line until it was processed.
The exit status is 1 if any light was amber or red, or a box was more than 2 s behind.
"""

import argparse
import sys
import time
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

from benchmarks.nuisances.cases import KINDS, SITES, Case, Setting, draw_cases, known_site, record
from benchmarks.nuisances.live import live
from benchmarks.nuisances.outcomes import ALARMS, Outcome, describe, outcome_of, table
from calibration.traveltimes.cache import site_tables
from edge.catalogue.records import Motion
from edge.catalogue.rows import event_row, motion_row
from edge.inference.bundle import open_bundle
from edge.inference.pickers import load_pickers
from edge.processing.context import ProcessingContext
from edge.streaming.results import events_in
from edge.streaming.scheduler import StreamingPipeline

MOST_BEHIND_S = 2.0


def from_files(cases: Sequence[Case], models: Path | None) -> Iterator[Outcome]:
    """Each case's outcome, with the CPU time of its pipeline."""
    pickers = load_pickers(open_bundle(models), "cpu")

    @cache
    def context_of(setting: Setting) -> ProcessingContext:
        site = known_site(setting)
        return ProcessingContext.at_site(site, site_tables(site), pickers)

    for case in cases:
        frames, (placed,) = record([case])
        pipeline = StreamingPipeline(context_of(case.setting))
        started_s = time.process_time()
        results = list(pipeline.process([frame] for frame in frames))
        cpu_s = time.process_time() - started_s
        events = [event_row(event) for event in events_in(results)]
        motions = [motion_row(result) for result in results if isinstance(result, Motion)]
        yield outcome_of(placed, known_site(case.setting), events, motions, cpu_s)


def main() -> None:
    """Print every miss, and then the table."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", choices=KINDS)
    parser.add_argument("--site", choices=SITES)
    parser.add_argument("--live", action="store_true")
    parser.add_argument("--boxes", type=int, default=2, help="how many run at once")
    parser.add_argument("--each", action="store_true", help="show every nuisance, and not only those that miss")
    parser.add_argument("--models", type=Path)
    arguments = parser.parse_args()
    cases = draw_cases(arguments.count, arguments.seed, arguments.only, arguments.site)
    if not cases:
        parser.error("there is nothing to run: the count is zero, or that kind cannot occur at that site")

    options = ("--models", arguments.models) if arguments.models else ()
    running = live(cases, arguments.boxes, options) if arguments.live else from_files(cases, arguments.models)
    outcomes = []
    has_missed = False
    for outcome in running:
        is_late = arguments.live and outcome.seconds > MOST_BEHIND_S
        is_miss = is_late or outcome.alert["light"] in ALARMS
        if is_miss or arguments.each:
            print(describe(outcome), flush=True)
        has_missed |= is_miss
        outcomes.append(outcome)
    print(table(outcomes, "Most behind, s" if arguments.live else "CPU, s"))
    sys.exit(int(has_missed))


if __name__ == "__main__":
    main()
