"""The events and motions that hold the light at more than green, and since when."""

import json
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from edge.catalogue.rows import Row
from edge.service.light.rules import RANK, Assessment
from edge.service.steady_clock import SteadyClock
from edge.service.store.catalogue import Catalogue
from edge.site.site import Site
from firmware_bridge.frames import NS, from_iso, iso

_STORED_WITHIN_NS = 60 * NS  # of its time, by when a row has been stored
_ROWS_AT_ONCE = 1000  # so that no catalogue, however large, holds up the light
_CONFIRMED_AT_ONCE = 50  # of rows that the last run assessed by the same thresholds, which are not urgent
_UNTIMED = -1  # the time of a loss that was found before the steady clock was running


class _Hold(NamedTuple):
    """Holds sort by the light, and then by time. The catalogue stores the fields in this order."""

    rank: int  # of its light, in `RANK`
    start_ns: int  # on the steady clock
    sequence: int  # of its newest version


def _stored_state(catalogue: Catalogue) -> Row:
    """What the last run held. Format 1 stored only the starts, under another key."""
    if note := catalogue.note("held"):
        return dict(json.loads(note))
    format_1 = json.loads(catalogue.note("holds") or "null")
    sequence, starts_ns = format_1 or (catalogue.last_sequence, {})
    holds = {row_id: (0, start_ns, 0) for row_id, start_ns in starts_ns.items()}
    return {"catalogue": catalogue.name, "sequence": sequence, "rules": None, "lost_ns": None, "holds": holds}


class Holds:
    """Follows a catalogue, and keeps track of each event or motion whose newest version calls for more than green.

    A hold starts on the steady clock when its row is first seen, so no step of the time stamps can end it. After a
    start, or a change of the site, the stored rows are assessed again, a few at a time.

    Args:
        catalogue: of events or of strong motion.
        key: the field that holds a row's id.
        assess: gives the light that a row calls for.
    """

    def __init__(self, catalogue: Catalogue, key: str, assess: Callable[[Row, Site], Assessment]) -> None:
        self.fault: str | None = None  # why the light cannot be green, even if no row holds it; `rows` sets it
        self._catalogue = catalogue
        self._key = key
        self._assess = assess

        stored = _stored_state(catalogue)
        self._catalogue_name: str = stored["catalogue"]  # to which the sequence numbers belong
        self._sequence: int = stored["sequence"]  # of the last row that was seen
        self._rules: str | None = stored["rules"]  # by which all rows up to it have been assessed
        self._lost_ns: int | None = stored["lost_ns"]  # when a row that may have held was last found to be lost
        self._holds = {row_id: _Hold(*hold) for row_id, hold in stored["holds"].items()}
        self._doubts: dict[str, int] = stored.get("doubts", {})  # the rank of the light that a held row may call for

        self._most_severe_first: list[str] = []  # the ids of the holds
        self._most_doubtful_first: list[str] = []  # those of `_doubts`
        self._oldest_start_ns = 0
        self._cached_rows: dict[int, Row] = {}  # those that were last needed, by sequence number
        self._site: Site | None = None  # for which the last reassessment began
        self._had_data_time = False  # whether the data's time was known then
        self._reassessment: Iterator[None] = iter(())
        self._assessed_ids: set[str] | None = None  # while a reassessment lasts
        self._has_changed = True
        self._save()

    def rows(self, site: Site, clock: SteadyClock, is_lifted: Callable[[Row], bool] = lambda _: False) -> list[Row]:
        """The rows that decide the light, with their times by the digitizer's present clock.

        They are the latest that holds the most severe light, and the latest that may have reached the most severe
        threshold although no measurement shows it. There may be neither.

        Args:
            site: gives the thresholds and the length of a hold.
            clock: the processor's.
            is_lifted: says whether a row is to be passed over.
        """
        expiry_ns = clock.steady_ns - round(site.settings.traffic_light.hold_s * NS)  # earlier holds have ended
        if self._catalogue_name != self._catalogue.name:
            self._follow_rebuilt_catalogue()
        if site is not self._site or self._had_data_time != bool(clock.data_ns):
            self._begin_reassessment(site, clock)

        were_all_assessed = self._rules is not None
        has_unread_rows = self._read_new_rows(site, clock)
        for _ in islice(self._reassessment, _CONFIRMED_AT_ONCE if were_all_assessed else _ROWS_AT_ONCE):
            pass
        self._expire(expiry_ns)
        rows = self._deciding_rows(clock, is_lifted)

        # These come last, since any reading may find damage. An old row was harmless if it is known not to hold.
        is_broken = self._catalogue.broken
        losses = self._catalogue.losses
        expiry_data_ns = clock.to_data_ns(expiry_ns)
        if any(not were_all_assessed or time_ns is None or time_ns > expiry_data_ns for time_ns in losses):
            self._note_loss()
        if self._lost_ns == _UNTIMED and clock.wall_ns:
            self._lost_ns = clock.steady_ns
            self._has_changed = True
        self._save()
        if losses:  # only now, so that a power cut cannot erase them from both records
            self._catalogue.forget_losses(len(losses))
        self.fault = self._fault(expiry_ns, is_broken, has_unread_rows)
        return rows

    def _fault(self, expiry_ns: int, is_broken: bool, has_unread_rows: bool) -> str | None:
        is_loss_held = self._lost_ns is not None and (self._lost_ns == _UNTIMED or self._lost_ns > expiry_ns)
        if is_loss_held or is_broken:
            return "a damaged row of the catalogue may have held amber or red"
        if has_unread_rows or self._rules is None:
            return "the stored events are still being read"
        return None

    def _follow_rebuilt_catalogue(self) -> None:
        """Its rows have new sequence numbers."""
        self._catalogue_name = self._catalogue.name
        self._sequence = self._catalogue.last_sequence
        self._rules = None
        self._site = None
        self._cached_rows = {}

    def _note_loss(self) -> None:
        self._lost_ns = _UNTIMED
        self._has_changed = True

    def _drop_lost_hold(self, row_id: str) -> None:
        del self._holds[row_id]
        self._note_loss()

    def _update_hold(self, row: Row, site: Site, start_ns: int) -> None:
        """Assess a row. `start_ns` is used only if its event or motion has no hold yet."""
        row_id = row[self._key]
        assessment = self._assess(row, site)
        light = assessment.light
        before = self._holds.pop(row_id, None)
        if before:  # it is kept even if green: a rejection may be undone, and the hold then goes on from its start
            self._holds[row_id] = _Hold(RANK.index(light), before.start_ns, row["sequence"])
        elif light != "green":
            self._holds[row_id] = _Hold(RANK.index(light), start_ns, row["sequence"])
        doubt_before = self._doubts.pop(row_id, None)
        if assessment.doubt:
            self._doubts[row_id] = RANK.index(assessment.doubt.light)
        self._has_changed |= self._holds.get(row_id) != before or self._doubts.get(row_id) != doubt_before
        if self._assessed_ids is not None:
            self._assessed_ids.add(row_id)

    def _read_new_rows(self, site: Site, clock: SteadyClock) -> bool:
        """Assess the rows that have been stored since the last call. Returns whether more are waiting."""
        waiting = self._catalogue.last_sequence - self._sequence
        count = min(waiting, _ROWS_AT_ONCE)
        if count <= 0:
            return False
        new_rows = self._catalogue.since(self._sequence + 1, count)
        if len(new_rows) < count:
            self._note_loss()
        for row in new_rows:
            time_ns = from_iso(row["time"])
            age_ns = clock.data_ns - time_ns
            is_by_a_person = row.get("review") or row.get("command_id")  # who may come to it at any later time
            if not (is_by_a_person or abs(age_ns) < _STORED_WITHIN_NS):  # the time stamps have stepped since
                age_ns = 0
            start_ns = clock.steady_ns - age_ns if clock.data_ns else time_ns
            self._update_hold(row, site, start_ns)
        self._sequence += count
        self._has_changed = True
        return waiting > count

    def _begin_reassessment(self, site: Site, clock: SteadyClock) -> None:
        """If the rules are the stored ones, the stored holds are right, and the reassessment only confirms them."""
        rules = json.dumps([site.settings.traffic_light.model_dump(), site.volume_m.tolist()])
        if rules != self._rules:
            self._rules = None
        self._site = site
        self._had_data_time = bool(clock.data_ns)
        self._assessed_ids = set()
        self._has_changed = True
        self._reassessment = self._reassess(site, clock, rules, self._assessed_ids)

    def _reassess(self, site: Site, clock: SteadyClock, rules: str, assessed_ids: set[str]) -> Iterator[None]:
        """Assess what the last run held, and what the present thresholds would have held. Yields after each row."""
        most_severe_first = sorted(self._holds.items(), key=lambda item: item[1], reverse=True)
        for row_id, hold in most_severe_first:
            if row_id not in self._holds or row_id in assessed_ids:
                continue
            versions = self._catalogue.versions(row_id)
            if versions and (self._rules is None or versions[-1]["sequence"] >= hold.sequence):
                self._update_hold(versions[-1], site, hold.start_ns)
            else:
                self._drop_lost_hold(row_id)
            yield

        hold_ns = round(site.settings.traffic_light.hold_s * NS)
        recent = self._catalogue.sequences_between(clock.data_ns - hold_ns, clock.data_ns + _STORED_WITHIN_NS)
        for sequence in sorted(recent, reverse=True):
            for row in self._catalogue.since(sequence, 1):
                if row[self._key] not in assessed_ids:
                    age_ns = clock.data_ns - from_iso(row["time"])
                    self._update_hold(row, site, clock.steady_ns - age_ns)
            yield

        self._rules = rules
        self._assessed_ids = None
        self._has_changed = True

    def _expire(self, expiry_ns: int) -> None:
        """Drop the holds that have ended, and sort the others."""
        has_expired = bool(self._holds) and self._oldest_start_ns <= expiry_ns
        if not (self._has_changed or has_expired):
            return
        self._holds = {row_id: hold for row_id, hold in self._holds.items() if hold.start_ns > expiry_ns}
        above_green = [row_id for row_id, hold in self._holds.items() if hold.rank > 0]
        self._most_severe_first = sorted(above_green, key=self._holds.__getitem__, reverse=True)
        self._doubts = {row_id: rank for row_id, rank in self._doubts.items() if row_id in self._holds}
        doubtful = [(rank, self._holds[row_id].start_ns, row_id) for row_id, rank in self._doubts.items()]
        self._most_doubtful_first = [row_id for _, _, row_id in sorted(doubtful, reverse=True)]
        self._oldest_start_ns = min((hold.start_ns for hold in self._holds.values()), default=0)
        self._has_changed = True

    def _deciding_rows(self, clock: SteadyClock, is_lifted: Callable[[Row], bool]) -> list[Row]:
        """Of the holds that are not lifted, the rows of the most doubtful and of the most severe, in that order."""
        cached_rows = self._cached_rows
        self._cached_rows = {}
        deciding = {}
        for row_ids in (self._most_doubtful_first, self._most_severe_first):
            for row, hold in self._held_rows(row_ids, cached_rows):
                if not is_lifted(row):
                    deciding[hold.sequence] = row | {"time": iso(clock.to_data_ns(hold.start_ns))}
                    break
        return list(deciding.values())

    def _held_rows(self, row_ids: list[str], cached_rows: dict[int, Row]) -> Iterator[tuple[Row, _Hold]]:
        """The newest version of each that still has a hold. One that cannot be read is noted as lost."""
        for row_id in row_ids:
            hold = self._holds.get(row_id)
            if hold is None:
                continue
            is_cached = hold.sequence in cached_rows
            rows = [cached_rows[hold.sequence]] if is_cached else self._catalogue.since(hold.sequence, 1)
            for row in rows:
                self._cached_rows[hold.sequence] = row
                yield row, hold
            if not rows and self._rules is not None:
                self._drop_lost_hold(row_id)

    def _save(self) -> None:
        if not self._has_changed:
            return
        state = {
            "catalogue": self._catalogue_name,
            "sequence": self._sequence,
            "rules": self._rules,
            "lost_ns": self._lost_ns,
            "holds": self._holds,
            "doubts": self._doubts,
        }
        self._catalogue.remember(held=json.dumps(state))
        self._has_changed = False
