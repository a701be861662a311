"""When a recording had usable samples, for `coverage.csv`."""

from pathlib import Path

from edge.catalogue.csv_files import write_table
from edge.catalogue.rows import Row
from firmware_bridge.frames import iso

COVERAGE_FILE = "coverage.csv"
_COLUMNS = ("start", "end", "coverage")
_SHARE_DECIMALS = 2

Stretch = tuple[int, int, float]  # its start and end in nanoseconds, and the share of its samples that were usable


class Coverage:
    """The stretches of time that were processed. Adjoining ones with the same share of usable samples are joined."""

    def __init__(self) -> None:
        self.stretches: list[Stretch] = []

    def add(self, start_ns: int, end_ns: int, share: float) -> None:
        """Add the next stretch, in which that `share` of the samples was usable."""
        share = round(share, _SHARE_DECIMALS)
        if self.stretches:
            last_start_ns, last_end_ns, last_share = self.stretches[-1]
            if last_end_ns == start_ns and last_share == share:
                self.stretches.pop()
                start_ns = last_start_ns
        self.stretches.append((start_ns, end_ns, share))

    def rows(self) -> list[Row]:
        """The lines of the file."""
        return [{"start": iso(start), "end": iso(end), "coverage": share} for start, end, share in self.stretches]


def write_coverage(folder: Path, coverage: Coverage) -> None:
    """Write `coverage.csv`. Raises StateError."""
    write_table(folder / COVERAGE_FILE, _COLUMNS, coverage.rows())
