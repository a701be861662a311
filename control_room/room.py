"""The parts of a control room, as the routes see them."""

import threading
from dataclasses import dataclass, field

from control_room.alarming.alarms import Alarms
from control_room.alarming.monitor import BoxMonitor
from control_room.alarming.webhook import Webhook
from control_room.fleet.audit_log import AuditLog
from control_room.fleet.fetcher import Fetcher, FolderFetcher
from control_room.fleet.job_data import site_job_data
from control_room.fleet.listener import Listener
from control_room.fleet.pumps import PumpStore
from control_room.fleet.store import Fleet
from edge.catalogue.rows import Row
from edge.inference.pickers import Pickers
from firmware_bridge.errors import FracboxError
from reporting.job_files import with_stage_warnings
from reporting.stages.analysis import StageAnalysis
from reporting.stages.job_data import JobData


@dataclass(frozen=True)
class Live:
    """The parts that a room has only with a broker."""

    listener: Listener
    monitor: BoxMonitor
    alarms: Alarms
    audit_log: AuditLog
    webhook: Webhook | None


@dataclass(frozen=True)
class Room:
    """`given` is what files on the command line have added: to its own site, or if it has no name, to all."""

    fleet: Fleet
    pumps: PumpStore
    fetcher: Fetcher | FolderFetcher
    pickers: Pickers
    quorum: int
    given: JobData
    live: Live | None
    _analyses: dict[str, tuple[int, StageAnalysis]] = field(default_factory=dict)
    _analysing: threading.Lock = field(default_factory=threading.Lock)

    def sites(self) -> list[str]:
        """In order."""
        return sorted({*self.fleet.sites(), self.given.name} - {""})

    def boxes(self) -> list[Row]:
        """Each one's status and light."""
        return self.live.listener.boxes() if self.live else []

    def faults(self) -> list[str]:
        """Of the room itself, and of the commands that it could not deliver."""
        if not self.live:
            return []
        errors = [part.error for part in (self.live.audit_log, self.live.webhook) if part and part.error]
        return errors + self.live.listener.commands.notices(self.boxes())

    def analysis(self, site: str) -> StageAnalysis:
        """It is made anew only when something has changed. Raises FracboxError."""
        if site not in self._analyses and site not in self.sites():
            raise FracboxError(f"no site is called {site!r}")
        with self._analysing:
            change = self.fleet.changes[site]
            if site not in self._analyses or self._analyses[site][0] != change:
                given = self.given if self.given.name in (site, "") else None
                job = site_job_data(self.fleet, self.pumps, site, given)
                self._analyses[site] = change, StageAnalysis(with_stage_warnings(job))
            return self._analyses[site][1]
