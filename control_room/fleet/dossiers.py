"""Between the control room's catalogue and the dossiers that stage figures and reports are made from."""

import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from control_room.fleet.audit_log import stored_alarms
from control_room.fleet.files import loaded_files
from control_room.fleet.pumps import PumpStore
from control_room.fleet.store import FILE, Fleet
from edge.catalogue.rows import Row
from edge.site.channels import listed
from firmware_bridge.errors import StateError
from reporting.pumps.curves import Pumps
from reporting.stages.layout import Layout
from reporting.stages.record import Spell, spells_of
from reporting.stages.study import Dossier

FINISHED_BOX = "catalogue"  # stands for the box in a catalogue that names none


def site_dossier(fleet: Fleet, pumps: PumpStore, site: str, given: Dossier | None = None) -> Dossier:
    """Without the record of lights and alarms. `given` is what files have added; marks on the page overrule it."""
    given, layout = given or Dossier(site, ()), Layout()
    for (its_site, _), outline in fleet.outlines().items():
        layout |= Layout.of_outline(outline) if its_site == site else Layout()
    limits = [json.loads(text) for (text,) in fleet.query("SELECT thresholds FROM boxes WHERE site = ?", site)]
    files = loaded_files(fleet, pumps, site)
    return replace(
        given,
        name=site,
        events=fleet.events(site),
        layout=layout | given.layout | Layout(stages=tuple(fleet.marks(site))),
        pumps=Pumps.joined([given.pumps, pumps.of(site)]) if len(given.pumps) else pumps.of(site),
        motions=[*given.motions, *fleet.motions(site)],
        thresholds=next(filter(None, limits), given.thresholds),
        sources=[*given.sources, *(note for file in files for note in file.notes)],
        doubts=[*given.doubts, *(warning for file in files for warning in file.warnings)],
    )


def _spells(fleet: Fleet, site: str) -> list[Spell]:
    notes = defaultdict(list)
    for box, note in fleet.query("SELECT box, note FROM notes WHERE site = ? ORDER BY rowid", site):
        notes[box].append(json.loads(note))
    return [spell for box, its in notes.items() for spell in spells_of(its, box)]


def with_record(dossier: Dossier, fleet: Fleet) -> Dossier:
    """With the lights, the coverage and the alarms that the control room saw."""
    spells = [*dossier.spells, *_spells(fleet, dossier.name)]
    return replace(dossier, spells=spells, alarms=stored_alarms(fleet, dossier.name))


def stored_dossier(folder: Path, site: str | None) -> Dossier:
    """From a control room's state folder, which may be in use. `site` chooses among several. Raises StateError."""
    with closing(Fleet(folder, snapshot=True)) as fleet:
        sites = fleet.sites()
        if site not in sites and (site or len(sites) != 1):
            raise StateError(
                f"{folder / FILE}: its sites are {listed(sites) or 'none'}; give the --site file of one, or take the"
                " report from the page"
            )
        return with_record(site_dossier(fleet, PumpStore(fleet), site or sites[0]), fleet)


def take_in(fleet: Fleet, site: str, versions: Sequence[Row]) -> None:
    """A finished catalogue's events. Another program may use an id twice, and then the later ones get a number."""
    seen = Counter[tuple[str, int]]()
    with fleet.transaction():
        for sequence, row in enumerate(versions, start=1):
            seen[name := (row["event_id"], row.get("revision", 0))] += 1
            event_id = row["event_id"] if seen[name] == 1 else f"{row['event_id']} ({seen[name]})"
            placing = {"site": site, "box": FINISHED_BOX, "catalogue": "", "sequence": sequence, "event_id": event_id}
            fleet.add({"revision": 0, "review": None} | row | placing)
