"""python -m benchmarks.chaos [FAULTS [LANES [SEED [PATTERN]]]]

Every fault lasts `FAULT_S`. A red-sized event falls in each, and a small one in the recovery.
PATTERN chooses the kinds by their names.
"""

import re
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np

from benchmarks.chaos.faults import FAULTS
from benchmarks.chaos.lane import HOLD_S, Lane, waves
from edge.service.deadline import SEARCH_S
from edge.service.store.catalogue import stored_events
from firmware_bridge.frames import NS, from_iso

FAULT_S = 10.0
NAMED_S = 10.0
RECOVERED_S = 30.0
LIGHT_S = 5.0  # after a red-sized event, by when the light must have left green
OLDEST_S = 3.5  # of the newest samples that the box has been sent, for as long as the light is green
GIVE_UP_S = 90.0
POLL_S = 0.4
RED = waves(0.0)
SMALL = waves(-1.4)


@dataclass
class Outcome:
    """Of one fault. Times are in seconds, and infinite for never."""

    name: str
    named_s: float = np.inf  # after its start
    left_green_s: float = np.inf  # after the red-sized event, for good while the fault and the hold last
    recovered_s: float = np.inf  # after its end: green and ok
    false_greens: int = 0  # spells of green, among all the lights that the box published
    said: str = ""  # last, before all was well


def settle(lane: Lane, outcome: Outcome) -> None:
    """Wait until all is well."""
    ended = time.monotonic()
    while time.monotonic() - ended < GIVE_UP_S:
        light, state, said = lane.shown()
        if (light, state) == ("green", "ok") and not lane.digitizer.waiting:
            outcome.recovered_s = time.monotonic() - ended
            return
        outcome.said = f"{light}: {said}"
        time.sleep(POLL_S)


def false_greens(lane: Lane, began_s: float, shaken_s: float) -> int:
    """How many spells of green since a fault began should not have been. Times are in seconds from 1970.

    One is false if the box's samples grew old during it. It is also false if it began during the hold of the
    red-sized event: after a spell of another light that began since the event, or later than the box has to examine
    it. Where the subscriber was cut off, the control room's light in `suffer` is the only check.
    """
    changes = [next(same) for _, same in groupby(lane.lights(), key=lambda shown: shown[1])]
    sent_s, recorded_s = np.transpose(lane.digitizer.delivered)
    count = 0
    before_s = -np.inf
    for (start_s, light), (end_s, _) in pairwise([*changes, (time.time(), "")]):
        if light == "green" and end_s > began_s:
            times_s = np.arange(max(start_s, began_s), end_s, 0.05)
            is_old = (times_s - recorded_s[np.searchsorted(sent_s, times_s) - 1] > OLDEST_S).any()
            has_returned = before_s > shaken_s or start_s > shaken_s + SEARCH_S
            if is_old or (has_returned and start_s < shaken_s + HOLD_S - 1):
                count += 1
                print("false green:", [(round(at - shaken_s, 2), its) for at, its in changes[-8:]], file=sys.stderr)
        before_s = start_s
    return count


def suffer(lane: Lane, name: str, rng: np.random.Generator) -> Outcome:
    """One fault, from a box that is well to one that is well again."""
    outcome = Outcome(name)
    shaken = None
    began_s = shaken_s = time.time()
    shake_s = rng.uniform(0.5, FAULT_S - LIGHT_S - 1)
    with FAULTS[name](lane, rng) as words:
        began = time.monotonic()
        while (now := time.monotonic()) - began < FAULT_S:
            if shaken is None and now - began > shake_s:
                lane.digitizer.shake(RED)
                shaken = now
                shaken_s = time.time()
            light, _, said = lane.shown()
            if re.search(words, said):
                outcome.named_s = min(outcome.named_s, time.monotonic() - began)
            if shaken and now - shaken < HOLD_S - 1:
                left = light in ("red", "unknown") or (light == "amber" and "at least Mw" in said)
                outcome.left_green_s = min(outcome.left_green_s, time.monotonic() - shaken) if left else np.inf
            time.sleep(POLL_S)
    settle(lane, outcome)
    outcome.false_greens = false_greens(lane, began_s, shaken_s)
    lane.digitizer.shake(SMALL)
    return outcome


def run_lane(folder: Path, names: list[str], seed: int) -> tuple[list[Outcome], int, int, int]:
    """The outcomes; and the events that were stored, that did not reach the control room, and that are doubled."""
    rng = np.random.default_rng(seed)
    outcomes = []
    with ExitStack() as stack:
        lane = Lane(stack, folder, seed)
        settle(lane, Outcome("start"))
        for name in names:
            outcomes.append(suffer(lane, name, rng))
            print(outcomes[-1], file=sys.stderr, flush=True)
        time.sleep(8)
        stored = stored_events(lane.rig.state / "catalogue.sqlite")
        shown = lane.ask_room("api/events")
    lost = {row["event_id"] for row in stored} - {row["event_id"] for row in shown}
    in_order = sorted(shown, key=lambda row: row["time"])
    doubled = [pair for pair in pairwise(in_order) if from_iso(pair[1]["time"]) - from_iso(pair[0]["time"]) < 0.2 * NS]
    for pair in doubled:
        print("doubled:", *(row for row in stored if row["event_id"] in [its["event_id"] for its in pair]), sep="\n")
    return outcomes, len(stored), len(lost), len(doubled)


def main(count: int = 300, lanes: int = 6, seed: int = 0, pattern: str = "") -> None:
    """The kinds are drawn evenly, and shuffled."""
    kinds = [name for name in FAULTS if re.search(pattern, name)]
    names = np.random.default_rng(seed).permutation(np.resize(kinds, count)).tolist()
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(lanes) as pool:
        running = []
        for lane in range(lanes):
            running.append(pool.submit(run_lane, Path(folder) / str(lane), names[lane::lanes], seed * lanes + lane))
            time.sleep(3)
        results = [one.result() for one in running]
    outcomes = [outcome for result in results for outcome in result[0]]
    print("| Fault | Times | Named within (s) | Left green within (s) | Recovered within (s) |\n|---|---|---|---|---|")
    for name in FAULTS:
        if its := [(o.named_s, o.left_green_s, o.recovered_s) for o in outcomes if o.name == name]:
            print(f"| {name} | {len(its)} |", *(f"{worst:.1f} |" for worst in np.max(its, axis=0)))
    missed = [o for o in outcomes if o.named_s > NAMED_S or o.left_green_s > LIGHT_S or o.recovered_s > RECOVERED_S]
    print(f"{len(missed)} of {len(outcomes)} faults missed a limit", *missed, sep="\n")
    falsely_green = [outcome for outcome in outcomes if outcome.false_greens]
    print(f"{len(falsely_green)} faults gave a false green", *falsely_green, sep="\n")
    print("{} events stored, {} lost, {} doubled".format(*np.sum([result[1:] for result in results], axis=0)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:4]), *sys.argv[4:])
