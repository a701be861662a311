"""Model-labelled S picks for single-station records in which analysts have picked only P, to train on.

python -m benchmarks.label_s SET DIR copies to DIR the records in which the default bundle finds the analysts' P and
a clear S behind it. The others are left out, since training would take their S waves for noise.
SET holds a miniSEED file for each event, named after it, and a picks.csv.
"""

import csv
import shutil
import sys
from collections.abc import Iterable
from pathlib import Path

import fracbox
from firmware_bridge.frames import NS, from_iso, iso

BAND_HZ = (2.0, 35.0)
SAME_P_S = 0.15  # between the analysts' pick and the bundle's
LEAST_PROBABILITY = 0.6  # of the S pick


def _s_after(p_ns: int, events: Iterable[fracbox.Event]) -> fracbox.Pick | None:
    """The clear S pick of the event that has a P pick at this time."""
    for event in events:
        picks = {pick.phase: pick for pick in event.picks}
        is_same = picks.keys() == {"P", "S"} and abs(picks["P"].time_ns - p_ns) < SAME_P_S * NS
        if is_same and (picks["S"].probability or 0) >= LEAST_PROBABILITY:
            return picks["S"]
    return None


def label(source: Path, folder: Path) -> int:
    """Write the records and their picks.csv, whose `method` says who made each pick. Returns how many there are."""
    events = list(fracbox.pick(sorted(source.glob("*.mseed")), band_hz=BAND_HZ))
    with (source / "picks.csv").open(newline="") as file:
        p_rows = list(csv.DictReader(file))
    folder.mkdir(parents=True, exist_ok=True)
    labelled = 0
    with (folder / "picks.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, ["event_id", "station", "phase", "time", "method"])
        writer.writeheader()
        for row in p_rows:
            if s_pick := _s_after(from_iso(row["time"]), events):
                writer.writerow(row | {"method": "analyst"})
                writer.writerow(row | {"phase": "S", "time": iso(s_pick.time_ns), "method": "networks"})
                shutil.copyfile(source / f"{row['event_id']}.mseed", folder / f"{row['event_id']}.mseed")
                labelled += 1
    return labelled


if __name__ == "__main__":
    print(label(Path(sys.argv[1]), Path(sys.argv[2])), "records have an S pick")
