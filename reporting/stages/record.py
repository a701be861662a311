"""What is on record of the light and of the data's coverage."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from edge.catalogue.rows import Row
from firmware_bridge.frames import NS, from_iso

_LONGEST_SILENCE_NS = 150 * NS  # between two notes, after which nothing is known of the time between them


@dataclass(frozen=True)
class Spell:
    """A time in which nothing changed."""

    start_ns: int
    end_ns: int
    light: str | None = None  # None where only recorded files were processed
    reason: str = ""
    coverage: float | None = None
    detectable_mw: float | None = None
    box: str = ""

    @property
    def seconds(self) -> float:
        """How long it lasted."""
        return (self.end_ns - self.start_ns) / NS


def spells_of(notes: Sequence[Row], box: str = "") -> list[Spell]:
    """From one box's notes, in the order taken. Each holds until the next of the same run, if that comes soon."""
    spells = []
    for note, following in pairwise(notes):
        start_ns, end_ns = from_iso(note["time"]), from_iso(following["time"])
        if note["run"] == following["run"] and abs(end_ns - start_ns) < _LONGEST_SILENCE_NS:
            seen = note["light"], note["reason"], note["coverage"], note["detectable_mw"]
            spells.append(Spell(start_ns, max(start_ns, end_ns), *seen, box))
    return spells


def within(spells: Iterable[Spell], start_ns: int, end_ns: int) -> list[Spell]:
    """Cut to a span."""
    return [
        replace(spell, start_ns=max(spell.start_ns, start_ns), end_ns=min(spell.end_ns, end_ns))
        for spell in spells
        if spell.end_ns > start_ns and spell.start_ns < end_ns
    ]


def lights(spells: Iterable[Spell]) -> list[Spell]:
    """One for each time that a box's light stood unchanged, in time order."""
    joined: list[Spell] = []
    for spell in sorted((spell for spell in spells if spell.light), key=lambda spell: (spell.box, spell.start_ns)):
        last = joined[-1] if joined else None
        same = last and (last.box, last.light, last.reason) == (spell.box, spell.light, spell.reason)
        if last and same and spell.start_ns <= last.end_ns:
            joined[-1] = replace(last, end_ns=max(last.end_ns, spell.end_ns))
        else:
            joined.append(spell)
    return sorted(joined, key=lambda spell: spell.start_ns)


def coverage(spells: Sequence[Spell], start_ns: int, end_ns: int) -> float | None:
    """The share of a span that had usable samples, at the box that had fewest. Time that is not on record has none."""
    covered_s = {spell.box: 0.0 for spell in spells}
    for spell in within(spells, start_ns, end_ns):
        covered_s[spell.box] += spell.seconds * (spell.coverage or 0)
    return min(min(covered_s.values()) * NS / (end_ns - start_ns), 1.0) if covered_s and end_ns > start_ns else None
