"""When a recording had usable samples, for `coverage.csv`."""

from edge.catalogue.rows import Row
from firmware_bridge.frames import iso

COVERAGE_COLUMNS = ("start", "end", "coverage")
Stretch = tuple[int, int, float]  # its start and end in nanoseconds, and the share of its samples that were usable


class Coverage:
    """Stretches that follow one another with the same share are joined."""

    def __init__(self) -> None:
        self.stretches: list[Stretch] = []

    def add(self, start_ns: int, end_ns: int, share: float) -> None:
        """Take the next one."""
        share = round(share, 2)
        if self.stretches and self.stretches[-1][1:] == (start_ns, share):
            start_ns = self.stretches.pop()[0]
        self.stretches.append((start_ns, end_ns, share))

    def rows(self) -> list[Row]:
        """Every one of `COVERAGE_COLUMNS`."""
        return [{"start": iso(start), "end": iso(end), "coverage": share} for start, end, share in self.stretches]
