"""Nuisances played in real time down a pseudo-terminal, to a real box with a real broker."""

import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.nuisances.cases import Case, Placed, known_site, record
from benchmarks.nuisances.outcomes import ALARMS, Outcome, outcome_of
from calibration.sitefile.save import save_site
from calibration.traveltimes.cache import site_tables
from edge.catalogue.rows import Row
from firmware_bridge.frames import NS, Frame, from_iso
from firmware_bridge.simulator.player import play
from firmware_bridge.simulator.terminal import linked_terminal
from firmware_bridge.wire.miniseed import MiniSeed
from tests.support.network import Mosquitto, Subscriber, until
from tests.support.rig import Rig

_SETTLE_S = 2.5  # after the last sample, in which a box stores what remains and publishes it
_LAST_BLOCK_NS = NS  # before the end of a recording; a box that has come so far has processed it


def _played(frames: list[Frame], rig: Rig, subscriber: Subscriber, options: Sequence[object]) -> np.ndarray:
    """Play a recording to a new box. Gives (times, 2): a time of the data, and the seconds by which the box was behind.

    Args:
        frames: the recording.
        rig: of the box.
        subscriber: to its broker.
        options: more of the box's.
    """
    log = rig.folder / "progress"
    command = [sys.executable, "-m", "benchmarks.nuisances.timed_box", str(log)]
    zero_at = []  # for each slice, the monotonic time that would be the data's zero if it was sent on time

    def note_sent(end_ns: int) -> None:
        zero_at.append(time.monotonic() - end_ns / NS)

    def has_finished() -> bool:
        return np.loadtxt(log, usecols=0).max() >= frames[-1].end_ns - _LAST_BLOCK_NS

    with linked_terminal(rig.link) as terminal, rig.box(*options, command=command):
        subscriber.status()
        play(frames, terminal, MiniSeed(), report=note_sent)
        until(has_finished)
        time.sleep(_SETTLE_S)
    data_ns, done_at = np.loadtxt(log, unpack=True)
    due_at = min(zero_at) + data_ns / NS  # so a box that holds up the line is behind too
    return np.column_stack([data_ns, done_at - due_at])


def _index_of_cause(alert: Row, outcomes: Sequence[Outcome]) -> int:
    """The nuisance whose event or motion an alert names; the first if none has it."""
    for index, outcome in enumerate(outcomes):
        ids = [row["event_id"] for row in outcome.events] + [row["motion_id"] for row in outcome.motions]
        if (alert["motion_id"] or alert["event_id"]) in ids:
            return index
    return 0


def _on_one_box(frames: list[Frame], nuisances: list[Placed], options: Sequence[object]) -> list[Outcome]:
    """Each nuisance is judged by the events and motions that were published for it, and by the alerts themselves."""
    site = known_site(nuisances[0].case.setting)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        with Mosquitto(folder / "broker") as broker, Subscriber(broker) as subscriber:
            rig = Rig(folder, save_site(site, folder), broker.url)
            data_ns, behind_s = _played(frames, rig, subscriber, options).T
    starts_ns = [placed.start_ns for placed in nuisances]

    def index_at(time_ns: np.ndarray | int) -> np.ndarray:
        """What comes before the first nuisance counts as its."""
        return np.searchsorted(starts_ns[1:], time_ns, side="right")

    def first_wave_ns(row: Row) -> int:
        return min(from_iso(timed["time"]) for timed in row.get("picks") or [row])

    outcomes = []
    for index, placed in enumerate(nuisances):
        events = [row for row in subscriber.payloads("event") if index_at(first_wave_ns(row)) == index]
        motions = [row for row in subscriber.payloads("motion") if index_at(first_wave_ns(row)) == index]
        is_its_time = (index_at(data_ns) == index) & (data_ns >= placed.start_ns)  # a box's first block is always late
        most_behind_s = behind_s[is_its_time].max()
        outcomes.append(outcome_of(placed, site, events, motions, most_behind_s))

    # One hold hides later causes on the alert topic, so that topic alone would show too few.
    for row in subscriber.payloads("alert"):
        if row["light"] in ALARMS:
            index = _index_of_cause(row, outcomes)
            if outcomes[index].alert["light"] not in ALARMS:
                outcomes[index] = replace(outcomes[index], alert=row)
    return outcomes


def live(cases: Sequence[Case], boxes: int, options: Sequence[object]) -> list[Outcome]:
    """Each site file gets a box of its own. All recordings are made first, so that making them delays no box.

    Args:
        cases: the nuisances.
        boxes: how many run at once.
        options: more of each box's.
    """
    by_setting = defaultdict(list)
    for case in cases:
        by_setting[case.setting].append(case)
    for setting in by_setting:
        site_tables(known_site(setting))
    recordings = [record(its_cases) for its_cases in by_setting.values()]
    recordings.sort(key=lambda recording: -recording[0][-1].end_ns)
    seconds = sum(frames[-1].end_ns - frames[0].start_ns for frames, _ in recordings) / NS
    print(f"Playing {seconds:.0f} s to {len(recordings)} boxes, {boxes} at a time", flush=True)
    with ThreadPoolExecutor(boxes) as pool:
        running = [pool.submit(_on_one_box, frames, nuisances, options) for frames, nuisances in recordings]
        return [outcome for box in running for outcome in box.result()]
