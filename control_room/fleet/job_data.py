"""Between the control room's catalogue and the job data that stage figures and reports are made from."""

import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from control_room.fleet.actions import stored_actions
from control_room.fleet.audit_log import stored_alarms
from control_room.fleet.files import loaded_files
from control_room.fleet.pumps import PumpStore
from control_room.fleet.store import FILE, Fleet
from edge.catalogue.parsing import motion_of_row
from edge.catalogue.records import Event
from edge.catalogue.rows import Row, unrounded_event_row
from edge.site.channels import listed
from firmware_bridge.errors import StateError
from reporting.pumps.curves import Pumps
from reporting.stages.history import Period, periods_of
from reporting.stages.job_data import JobData
from reporting.stages.layout import Layout

FINISHED_BOX = "catalogue"  # stands for the box in a catalogue that names none


def site_job_data(fleet: Fleet, pumps: PumpStore, site: str, given: JobData | None = None) -> JobData:
    """Without the record of lights and alarms. `given` is what files have added; marks on the page overrule it."""
    given = given or JobData(site, ())
    layout = Layout()
    for (its_site, _), outline in fleet.outlines().items():
        layout |= Layout.of_outline(outline) if its_site == site else Layout()
    limits = [json.loads(text) for (text,) in fleet.query("SELECT thresholds FROM boxes WHERE site = ?", site)]
    files = loaded_files(fleet, pumps, site)
    return replace(
        given,
        name=site,
        events=fleet.records(site),
        layout=layout | given.layout | Layout(stages=tuple(fleet.marks(site))),
        pumps=Pumps.joined([given.pumps, pumps.of(site)]) if len(given.pumps) else pumps.of(site),
        motions=[*given.motions, *map(motion_of_row, fleet.motions(site))],
        thresholds=next(filter(None, limits), given.thresholds),
        sources=[*given.sources, *(note for file in files for note in file.notes)],
        warnings=[*given.warnings, *(warning for file in files for warning in file.warnings)],
    )


def _periods(fleet: Fleet, site: str) -> list[Period]:
    notes = defaultdict(list)
    for box, note in fleet.query("SELECT box, note FROM notes WHERE site = ? ORDER BY rowid", site):
        notes[box].append(json.loads(note))
    return [period for box, its in notes.items() for period in periods_of(its, box)]


def with_record(job: JobData, fleet: Fleet) -> JobData:
    """With the lights, the coverage, the alarms and the operators' actions that the control room saw."""
    periods = [*job.periods, *_periods(fleet, job.name)]
    actions = [*job.actions, *stored_actions(fleet, job.name)]
    return replace(job, periods=periods, alarms=stored_alarms(fleet, job.name), actions=actions)


def stored_job_data(folder: Path, site: str | None) -> JobData:
    """From a control room's state folder, which may be in use. `site` chooses among several. Raises StateError."""
    with closing(Fleet(folder, snapshot=True)) as fleet:
        sites = fleet.sites()
        if site not in sites and (site or len(sites) != 1):
            raise StateError(
                f"{folder / FILE}: its sites are {listed(sites) or 'none'}; give the --site file of one, or take the"
                " report from the page"
            )
        return with_record(site_job_data(fleet, PumpStore(fleet), site or sites[0]), fleet)


def stored_row(event: Event) -> Row:
    """An event of a finished catalogue as the control room keeps it, with what another program's table says of it."""
    row = unrounded_event_row(event)
    if event.annotations.stage is not None:
        row["stage"] = event.annotations.stage
    if event.annotations.magnitude is not None:
        row["magnitude"] = event.annotations.magnitude
    return row


def take_in(fleet: Fleet, site: str, versions: Sequence[Row]) -> None:
    """A finished catalogue's events. Another program may use an id twice, and then the later ones get a number."""
    seen = Counter[tuple[str, int]]()
    with fleet.transaction():
        for sequence, row in enumerate(versions, start=1):
            seen[name := (row["event_id"], row.get("revision", 0))] += 1
            event_id = row["event_id"] if seen[name] == 1 else f"{row['event_id']} ({seen[name]})"
            placing = {"site": site, "box": FINISHED_BOX, "catalogue": "", "sequence": sequence, "event_id": event_id}
            fleet.add({"revision": 0, "review": None} | row | placing)
