"""The events and motions that keep the light on, and since when."""

import json
from collections.abc import Callable

from edge.rows import Row
from edge.service.clocks import Steady
from edge.service.light.rules import Call
from edge.service.store.catalogue import Catalogue
from edge.site.site import Site
from firmware_bridge.frames import NS, from_iso, iso

_LATEST_NS = 60 * NS  # after its time, by when a row has been stored
_NOTE = "holds"


class Holds:
    """Follows a catalogue, and keeps the newest version of each row that calls for more than green.

    A hold starts on the steady clock when its row is first seen, so no jump of the stamps can end it.
    """

    def __init__(self, catalogue: Catalogue, key: str, call: Callable[[Row, Site], Call]) -> None:
        self._catalogue, self._key, self._call = catalogue, key, call
        self._rows: dict[str, Row] = {}
        self._saved = catalogue.note(_NOTE) or json.dumps([catalogue.last_sequence, {}])
        self._sequence: int = json.loads(self._saved)[0]  # of the last row that was seen
        self._starts_ns: dict[str, int] = json.loads(self._saved)[1]
        self._recalled = False
        catalogue.remember(**{_NOTE: self._saved})

    def _recall(self, site: Site, clock: Steady) -> None:
        """What the last run held, and what the thresholds of today would have held."""
        catalogue, hold_ns = self._catalogue, round(site.settings.traffic_light.hold_s * NS)
        for name in list(self._starts_ns):
            for row in catalogue.versions(name)[-1:]:
                self._take(row, site, 0)
        for row in catalogue.between(clock.data_ns - hold_ns, clock.data_ns + _LATEST_NS):
            self._take(row, site, clock.steady_ns - (clock.data_ns - from_iso(row["time"])))

    def _take(self, row: Row, site: Site, start_ns: int) -> None:
        name = row[self._key]
        self._rows.pop(name, None)
        if self._call(row, site).light != "green":
            self._rows[name] = row
            self._starts_ns.setdefault(name, start_ns)

    def rows(self, site: Site, clock: Steady) -> list[Row]:
        """Those that hold, each with the time that it would have on the present stamps."""
        if not self._recalled:
            self._recall(site, clock)
            self._recalled = True
        news = self._catalogue.since(self._sequence + 1, 500) if self._sequence < self._catalogue.last_sequence else []
        for row in news:
            age_ns = clock.data_ns - from_iso(row["time"])
            if not (row.get("review") or abs(age_ns) < _LATEST_NS):  # the stamps have jumped since
                age_ns = 0
            self._take(row, site, clock.steady_ns - age_ns if clock.data_ns else from_iso(row["time"]))
            self._sequence = row["sequence"]
        oldest_ns = clock.steady_ns - round(site.settings.traffic_light.hold_s * NS)
        self._rows = {name: row for name, row in self._rows.items() if self._starts_ns[name] > oldest_ns}
        self._starts_ns = {name: self._starts_ns[name] for name in self._rows}
        note = json.dumps([self._sequence, self._starts_ns])
        if note != self._saved:
            self._catalogue.remember(**{_NOTE: note})
            self._saved = note
        shift_ns = clock.data_ns - clock.steady_ns
        return [row | {"time": iso(self._starts_ns[name] + shift_ns)} for name, row in self._rows.items()]
