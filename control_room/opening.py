"""Putting a room together: live on a broker, or around a finished catalogue."""

import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path

from calibration.sitefile.load import load_site
from control_room.alarming.alarms import Alarms
from control_room.alarming.monitor import BoxMonitor
from control_room.alarming.webhook import Webhook
from control_room.fleet.audit_log import AuditLog
from control_room.fleet.fetcher import Fetcher, FolderFetcher
from control_room.fleet.job_data import FINISHED_BOX, stored_row, take_in
from control_room.fleet.listener import Listener
from control_room.fleet.pumps import PumpStore
from control_room.fleet.store import FILE, Fleet
from control_room.room import Live, Room
from edge.inference.pickers import Pickers
from edge.service.mqtt.broker import Broker
from edge.service.state import CATALOGUE, EVENTS, locked
from edge.service.store.catalogue import stored_versions
from edge.site.outline import outline
from reporting.job_files import JobFiles, read_job_data, with_files
from reporting.stages.job_data import JobData

Work = Callable[[threading.Event], None]  # a thread's, until the event is set


@dataclass(frozen=True)
class Order:
    """What the user has asked for. With no `broker`, `folder` is a finished catalogue or an earlier room's state."""

    folder: Path
    broker: Broker | None
    files: JobFiles
    webhook: str | None
    quorum: int


def _given(fleet: Fleet, files: JobFiles) -> JobData:
    """The events so far, or else the present, settle the order of the dates in pump files."""
    events = fleet.records()
    job = with_files(JobData("", events), files, None if events else time.time_ns())
    return replace(job, events=())


def _own_fleet(stack: ExitStack, folder: Path) -> Fleet:
    stack.enter_context(locked(folder))
    return stack.enter_context(closing(Fleet(folder)))


def _live(stack: ExitStack, order: Order, broker: Broker, pickers: Pickers) -> tuple[Room, list[Work]]:
    fleet = _own_fleet(stack, order.folder)
    given = _given(fleet, order.files)
    pumps = PumpStore(fleet)
    audit_log = AuditLog(fleet)
    webhook = Webhook(order.webhook, fleet, audit_log) if order.webhook else None
    alarms = Alarms(fleet, audit_log, webhook.send if webhook else lambda *_: None)
    monitor = BoxMonitor(fleet, audit_log, alarms)
    fetcher = Fetcher(broker, fleet)
    live = Live(Listener(broker, fleet, pumps, monitor.see), monitor, alarms, audit_log, webhook)
    works: list[Work] = [live.listener.listen_until, fetcher.sample_until]
    works += [webhook.deliver_until] if webhook else []
    return Room(fleet, pumps, fetcher, pickers, order.quorum, given, live), works


def _finished(stack: ExitStack, order: Order, pickers: Pickers) -> Room:
    """Nothing is written beside the catalogue."""
    job = with_files(read_job_data(order.folder), order.files)
    fleet = _own_fleet(stack, Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fracbox-"))))
    of_a_box = (order.folder / CATALOGUE).is_file()
    versions = stored_versions(order.folder / CATALOGUE) if of_a_box else list(map(stored_row, job.events))
    take_in(fleet, job.name, versions)
    if order.files.site:
        fleet.describe(job.name, FINISHED_BOX, outline(load_site(order.files.site)).model_dump(mode="json"))
    given = replace(job, events=(), motions=[replace(motion, box=FINISHED_BOX) for motion in job.motions])
    return Room(fleet, PumpStore(fleet), FolderFetcher(order.folder / EVENTS, fleet), pickers, 1, given, None)


def open_room(stack: ExitStack, order: Order, pickers: Pickers) -> tuple[Room, list[Work]]:
    """The room, and the work of its threads, of which the first receives from the boxes. Raises FracboxError."""
    if order.broker:
        return _live(stack, order, order.broker, pickers)
    if not (order.folder / FILE).is_file():
        return _finished(stack, order, pickers), []
    fleet = _own_fleet(stack, order.folder)
    return Room(fleet, PumpStore(fleet), FolderFetcher(None, fleet), pickers, 1, _given(fleet, order.files), None), []
