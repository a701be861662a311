"""The events and motions that keep the light on, and since when."""

import json
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from edge.catalogue.rows import Row
from edge.service.clocks import Steady
from edge.service.light.rules import RANK, Call
from edge.service.store.catalogue import Catalogue
from edge.site.site import Site
from firmware_bridge.frames import NS, from_iso, iso

_LATEST_NS = 60 * NS  # after its time, by when a row has been stored
_ROWS_AT_ONCE = 1000  # so that no catalogue, however large, holds up the light
_CONFIRMED_AT_ONCE = 50  # of rows that the last run judged by the same thresholds, which are not urgent
_UNTIMED = -1  # for a loss that was found before the steady clock was running


class _Hold(NamedTuple):
    """They sort by the light, and then by time."""

    rank: int  # of its light, in `RANK`
    start_ns: int  # on the steady clock
    sequence: int  # of its newest version


def _recalled_note(catalogue: Catalogue) -> Row:
    """What the last run held. Format 1 noted only the starts, under another key."""
    if note := catalogue.note("held"):
        return dict(json.loads(note))
    sequence, starts_ns = json.loads(catalogue.note("holds") or "null") or (catalogue.last_sequence, {})
    holds = {name: (0, start_ns, 0) for name, start_ns in starts_ns.items()}
    return {"catalogue": catalogue.name, "sequence": sequence, "rules": None, "lost_ns": None, "holds": holds}


class Holds:
    """Follows a catalogue, and keeps track of each event or motion whose newest version calls for more than green.

    A hold starts on the steady clock when its row is first seen, so no jump of the stamps can end it.
    """

    def __init__(self, catalogue: Catalogue, key: str, call: Callable[[Row, Site], Call]) -> None:
        self._catalogue, self._key, self._call = catalogue, key, call
        note = _recalled_note(catalogue)
        self._name: str = note["catalogue"]  # to which the sequence numbers belong
        self._sequence: int = note["sequence"]  # of the last row that was seen
        self._rules: str | None = note["rules"]  # by which all rows up to it have been judged
        self._lost_ns: int | None = note["lost_ns"]  # when a row that may have held was last found to be lost
        self._holds = {name: _Hold(*hold) for name, hold in note["holds"].items()}
        self._gravest_first: list[str] = []  # their ids
        self._oldest_ns = 0  # of the starts
        self._shown: dict[int, Row] = {}  # the rows that were last needed, by sequence number
        self._site: Site | None = None
        self._dated = False  # whether the data's time was known when the recall began
        self._recall: Iterator[None] = iter(())
        self._judged: set[str] | None = None  # ids, while the recall lasts
        self._changed = True
        self.doubt: str | None = None  # why the light cannot be green, even if no row holds; `rows` sets it
        self._note()

    def rows(self, site: Site, clock: Steady, lifted: Callable[[Row], bool] = lambda _: False) -> list[Row]:
        """The latest row that holds the gravest light, if any does, with the time it would have on the present stamps.

        Args:
            site: gives the thresholds and the length of a hold.
            clock: the processor's.
            lifted: says whether a row is to be passed over.
        """
        oldest_ns = clock.steady_ns - round(site.settings.traffic_light.hold_s * NS)
        if self._name != self._catalogue.name:  # it was rebuilt, and its rows have new numbers
            self._name, self._sequence = self._catalogue.name, self._catalogue.last_sequence
            self._rules, self._site, self._shown = None, None, {}
        if site is not self._site or self._dated != bool(clock.data_ns):
            self._begin_recall(site, clock)
        all_judged = self._rules is not None
        behind = self._take_news(site, clock)
        for _ in islice(self._recall, _CONFIRMED_AT_ONCE if all_judged else _ROWS_AT_ONCE):
            pass
        self._expire(oldest_ns)
        rows = self._deciding(clock, lifted)
        # These come last, since any reading may find damage. An old row was harmless if it is known not to hold.
        broken, losses = self._catalogue.broken, self._catalogue.losses
        oldest_stamp_ns = oldest_ns + clock.data_ns - clock.steady_ns
        if any(not all_judged or time_ns is None or time_ns > oldest_stamp_ns for time_ns in losses):
            self._lose()
        if self._lost_ns == _UNTIMED and clock.wall_ns:
            self._lost_ns, self._changed = clock.steady_ns, True
        self._note()
        if losses:  # only now, so that a power cut cannot lose them from both notes
            self._catalogue.forget_losses(len(losses))
        self.doubt = self._doubt(oldest_ns, broken, behind)
        return rows

    def _doubt(self, oldest_ns: int, broken: bool, behind: bool) -> str | None:
        lost = self._lost_ns is not None and (self._lost_ns == _UNTIMED or self._lost_ns > oldest_ns)
        if lost or broken:
            return "a damaged row of the catalogue may have held amber or red"
        return "the stored events are still being read" if behind or self._rules is None else None

    def _lose(self) -> None:
        self._lost_ns, self._changed = _UNTIMED, True

    def _take(self, row: Row, site: Site, start_ns: int) -> None:
        """`start_ns` is for a row whose event does not hold yet."""
        name, light = row[self._key], self._call(row, site).light
        before = self._holds.pop(name, None)
        if light != "green" or before:  # a rejection may be undone, and the hold then goes on from its start
            self._holds[name] = _Hold(RANK.index(light), before.start_ns if before else start_ns, row["sequence"])
        self._changed |= self._holds.get(name) != before
        if self._judged is not None:
            self._judged.add(name)

    def _take_news(self, site: Site, clock: Steady) -> bool:
        """Returns whether more rows are waiting."""
        waiting = self._catalogue.last_sequence - self._sequence
        if (count := min(waiting, _ROWS_AT_ONCE)) <= 0:
            return False
        news = self._catalogue.since(self._sequence + 1, count)
        if len(news) < count:
            self._lose()
        for row in news:
            age_ns = clock.data_ns - from_iso(row["time"])
            if not (row.get("review") or abs(age_ns) < _LATEST_NS):  # the stamps have jumped since
                age_ns = 0
            self._take(row, site, clock.steady_ns - age_ns if clock.data_ns else from_iso(row["time"]))
        self._sequence, self._changed = self._sequence + count, True
        return waiting > count

    def _begin_recall(self, site: Site, clock: Steady) -> None:
        """If the rules are those of the note, the note says what holds, and the recall only confirms it."""
        rules = json.dumps([site.settings.traffic_light.model_dump(), site.volume_m.tolist()])
        self._site, self._dated, self._judged = site, bool(clock.data_ns), set()
        self._rules, self._changed = rules if rules == self._rules else None, True
        self._recall = self._recalled(site, clock, rules, self._judged)

    def _recalled(self, site: Site, clock: Steady, rules: str, judged: set[str]) -> Iterator[None]:
        """Judges what the last run held, and what today's thresholds would have held. It yields after each row."""
        catalogue, hold_ns = self._catalogue, round(site.settings.traffic_light.hold_s * NS)
        for name, hold in sorted(self._holds.items(), key=lambda item: item[1], reverse=True):
            if name in self._holds and name not in judged:
                versions = catalogue.versions(name)
                if versions and (self._rules is None or versions[-1]["sequence"] >= hold.sequence):
                    self._take(versions[-1], site, hold.start_ns)
                else:
                    self._drop(name)
                yield
        recent = catalogue.sequences_between(clock.data_ns - hold_ns, clock.data_ns + _LATEST_NS)
        for sequence in sorted(recent, reverse=True):
            for row in catalogue.since(sequence, 1):
                if row[self._key] not in judged:
                    self._take(row, site, clock.steady_ns - (clock.data_ns - from_iso(row["time"])))
            yield
        self._rules, self._judged, self._changed = rules, None, True

    def _drop(self, name: str) -> None:
        """A hold whose row is lost."""
        del self._holds[name]
        self._lose()

    def _expire(self, oldest_ns: int) -> None:
        if self._changed or (self._holds and self._oldest_ns <= oldest_ns):
            self._holds = {name: hold for name, hold in self._holds.items() if hold.start_ns > oldest_ns}
            holding = (name for name, hold in self._holds.items() if hold.rank > 0)
            self._gravest_first = sorted(holding, key=self._holds.__getitem__, reverse=True)
            self._oldest_ns = min((hold.start_ns for hold in self._holds.values()), default=0)
            self._changed = True

    def _deciding(self, clock: Steady, lifted: Callable[[Row], bool]) -> list[Row]:
        known, self._shown = self._shown, {}
        for name in self._gravest_first:
            if (hold := self._holds.get(name)) is None:
                continue
            rows = [known[hold.sequence]] if hold.sequence in known else self._catalogue.since(hold.sequence, 1)
            for row in rows:
                self._shown[hold.sequence] = row
                if not lifted(row):
                    return [row | {"time": iso(hold.start_ns + clock.data_ns - clock.steady_ns)}]
            if not rows and self._rules is not None:
                self._drop(name)
        return []

    def _note(self) -> None:
        if self._changed:
            state = {"sequence": self._sequence, "rules": self._rules, "lost_ns": self._lost_ns, "holds": self._holds}
            self._catalogue.remember(held=json.dumps({"catalogue": self._name} | state))
            self._changed = False
