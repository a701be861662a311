"""Analysts' picks at single stations, of which a fifth is kept out of training.

python -m benchmarks.stations SET DIR writes DIR/ncedc to train on, and DIR/kept-out/records with DIR/kept-out/truth.
SET holds a miniSEED file for each event, named after it, and a picks.csv.
"""

import shutil
import sys
from pathlib import Path

KEPT_OUT_EVERY = 5


def _copy(source: Path, events: list[str], records: Path, truth: Path) -> None:
    header, *lines = (source / "picks.csv").read_text().splitlines(keepends=True)
    for folder in (records, truth):
        folder.mkdir(parents=True, exist_ok=True)
    for event in events:
        shutil.copyfile(source / f"{event}.mseed", records / f"{event}.mseed")
    (truth / "picks.csv").write_text("".join([header, *(line for line in lines if line.split(",")[0] in events)]))


def split(source: Path, folder: Path) -> None:
    """Every fifth event in name order is kept out."""
    events = sorted(path.stem for path in source.glob("*.mseed"))
    kept_out = events[KEPT_OUT_EVERY - 1 :: KEPT_OUT_EVERY]
    _copy(source, [event for event in events if event not in kept_out], folder / "ncedc", folder / "ncedc")
    _copy(source, kept_out, folder / "kept-out" / "records", folder / "kept-out" / "truth")


if __name__ == "__main__":
    split(Path(sys.argv[1]), Path(sys.argv[2]))
