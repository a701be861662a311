"""The default bundle on events that a gap cuts: `python -m benchmarks.gaps [EVENTS]`, so many at each site."""

import sys
from collections.abc import Callable

import numpy as np

from calibration.synthetics.recordings import Simulation
from calibration.synthetics.sites import PLANS, make_stage
from edge.catalogue.records import Event
from edge.inference.bundle import open_bundle
from edge.inference.pickers import load_pickers
from edge.site.array import Array
from edge.site.velocity import PHASES
from firmware_bridge.frames import NS
from reporting.trials import trial

SITES = ("one well", "hard rock, 4 kHz", "deviated", "two wells")
SNR = (10.0, 200.0)
GAP = 150  # network samples, as all times below
# From the P and S arrivals: the earliest and the latest start of the gap.
Starts = Callable[[np.ndarray, np.ndarray], tuple[float, float]]
CUTS: dict[str, Starts | None] = {
    "None": None,
    "Ends among the P arrivals": lambda p, s: (p.min() - GAP, p.max() + 20 - GAP),
    "Ends among the S arrivals": lambda p, s: (s.min() - GAP, s.max() + 40 - GAP),
    "Begins between P and S": lambda p, s: (p.min(), s.min() + 10),
    "Begins in the S wave or its coda": lambda p, s: (s.min(), s.max() + 100),
}


def cut(stage: Simulation, starts: Starts) -> None:
    """Give every event a gap on all channels."""
    rate_hz = Array.of_site(stage.site).rate_hz
    rng = np.random.default_rng(stage.seed)
    for event in stage.truth:
        p_ns, s_ns = ([p.time_ns for p in event.picks if p.phase == phase] for phase in PHASES)
        start = rng.uniform(*starts(*((np.array(its) - stage.start_ns) / NS * rate_hz for its in (p_ns, s_ns))))
        first, last = (round(at / rate_hz * stage.rate_hz) for at in (start, start + GAP))
        stage.counts[..., first:last] = 0


def counted(events: list[Event]) -> str:
    """All of them, and in brackets those that are not flagged for review."""
    return f"{len(events)} ({sum('review' not in event.flags for event in events)})"


def main(events: int) -> None:
    """One row for each of `CUTS`."""
    pickers = load_pickers(open_bundle(), "cpu")
    print("In brackets are those that are not flagged `review`.\n")
    print("| Gap | Found | False | Over three stated errors off |\n" + "|---" * 4 + "|")
    for name, starts in CUTS.items():
        found = 0
        false = []
        far_off = []
        for seed, site in enumerate(SITES, start=700):
            stage = make_stage(PLANS[site], events, seed, SNR)
            if starts:
                cut(stage, starts)
            comparison = trial(stage, pickers)
            matched = {event.event_id for _, event in comparison.pairs}
            found += len(matched)
            false += [event for event in comparison.found if event.event_id not in matched]
            for (_, event), off_m, stated_m in zip(comparison.pairs, *comparison.misses_m(), strict=True):
                if off_m > 3 * stated_m:
                    far_off.append(event)
        print(f"| {name} | {found} | {counted(false)} | {counted(far_off)} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 60)
