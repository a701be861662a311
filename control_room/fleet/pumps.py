"""Each site's pump curves, from files and from the broker."""

import threading
from collections import defaultdict

import numpy as np

from control_room.fleet.store import Fleet
from edge.catalogue.rows import Row
from firmware_bridge.frames import from_iso
from reporting.pumps.curves import CURVES, Pumps

LIVE = "live"
_KEEP = "INSERT OR REPLACE INTO pumps VALUES (?, ?, ?, ?, ?, ?, ?)"


def _as_pumps(rows: list[tuple]) -> Pumps:
    """Of rows of a time, the curves and a stage."""
    labels = tuple((stage, time_ns, time_ns) for time_ns, *_, stage in rows if stage)
    values = np.array([row[1:-1] for row in rows], float).reshape(-1, len(CURVES))
    return Pumps.joined([Pumps(np.array([row[0] for row in rows], np.int64), values, labels)])


class PumpStore:
    """Safe across threads. A site's curves are read from the catalogue once, and then kept up in memory."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._lock = threading.Lock()
        self._held: dict[str, Pumps] = {}
        self._news: dict[str, list[tuple]] = defaultdict(list)
        self._sources: dict[str, set[str]] = defaultdict(set)
        for site, source in fleet.query("SELECT DISTINCT site, source FROM pumps"):
            self._sources[site].add(source)

    def receive(self, site: str, sample: Row) -> None:
        """Keep one that came over MQTT."""
        row = from_iso(sample["time"]), *(sample[name] for name in CURVES), sample["stage"]
        self._fleet.query(_KEEP, site, LIVE, *row)
        self._sources[site].add(LIVE)
        if site in self._held:
            self._news[site].append(row)
        self._fleet.changes[site] += 1

    def put(self, site: str, source: str, pumps: Pumps) -> None:
        """Keep a file's curves in place of those of the same name. Empty ones only remove them."""
        stage = pumps.labels[0][0] if pumps.labels else None
        samples = zip(pumps.time_ns.tolist(), pumps.values.tolist(), strict=True)
        with self._lock, self._fleet.transaction() as db:
            db.execute("DELETE FROM pumps WHERE site = ? AND source = ?", (site, source))
            db.executemany(_KEEP, ((site, source, time_ns, *values, stage) for time_ns, values in samples))
            self._held.pop(site, None)
        self._sources[site] = self._sources[site] | {source} if len(pumps) else self._sources[site] - {source}
        self._fleet.changes[site] += 1

    def sources(self, site: str) -> list[str]:
        """The names of a site's files, and `LIVE`."""
        return sorted(self._sources.get(site, ()))

    def of(self, site: str) -> Pumps:
        """All of a site's curves."""
        with self._lock:
            if site not in self._held:
                self._held[site] = Pumps()  # from here on, new samples are noted too
                stored = self._fleet.query(
                    f"SELECT time_ns, {', '.join(CURVES)}, stage FROM pumps WHERE site = ?", site
                )
                self._held[site] = _as_pumps(stored)
            news = self._news[site]
            if count := len(news):
                self._held[site] = Pumps.joined([_as_pumps(news[:count]), self._held[site]])
                del news[:count]
            return self._held[site]
