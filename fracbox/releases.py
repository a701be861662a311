"""What a release means for this box: its pipeline, the tests that it must pass, and running it."""

import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from calibration.sitefile.load import load_site, read_settings
from calibration.traveltimes.cache import site_tables
from edge.catalogue.parsing import event_of_row
from edge.catalogue.records import Event
from edge.catalogue.rows import Row
from edge.inference.bundle import DEFAULT, open_bundle
from edge.inference.pickers import Pickers, load_pickers
from edge.processing.context import ProcessingContext
from edge.processing.location.estimates import GRID
from edge.processing.location.neural.locators import load_neural_locators
from edge.service.box import Box, Setup
from edge.service.mqtt.broker import Broker
from edge.service.mqtt.connection import Connection, Handler
from edge.service.mqtt.topics import RELEASES
from edge.service.mqtt.transfer import Asker
from edge.service.state import CATALOGUE, EVENTS, locked
from edge.service.store.catalogue import stored_events
from edge.service.updates.agent import Agent, starting_pipeline
from edge.service.updates.calibrations import calibrated
from edge.service.updates.install import Installer
from edge.service.updates.ledger import Ledger
from edge.service.updates.releases import UpdateError
from edge.service.updates.sources import Folder, OverMqtt, Source, Web
from edge.site.site import Site
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.errors import StateError
from firmware_bridge.files.recording import Recording

log = logging.getLogger("fracbox")
_FOLDER_EVERY_S = 10.0  # so that a USB stick is noticed soon
_RECENT = 6  # of the box's own events, on which a release is tried
_TRIAL_LEVELS = 12  # of the simulated site on which a release is tried
_DOUBTFUL = {"edge", "rejected", "review", "single_phase"}


def _plain_site(path: Path) -> Site:
    """A released site file, which may name only the tables beside it."""
    settings = read_settings(path)
    surveys = (
        {well.survey for well in settings.wells.values()}
        - {f"well-{i + 1}.csv" for i in range(len(settings.wells))}
        - {None}
    )
    if (
        (settings.receivers, settings.velocity) != ("receivers.csv", "velocity.csv")
        or surveys
        or any(well.perforations or well.stages for well in settings.wells.values())
        or settings.model.grids
        or settings.responses
    ):
        raise UpdateError("its site file names a file outside the release")
    return load_site(path)


@dataclass(frozen=True)
class Fitting:
    """The box as it was started. With no `site`, only bundles can be tried."""

    site: Site | None
    state: Path
    models: Path | None = None
    backend: str = "auto"
    passes: int | None = None
    locator: str = GRID
    failed: dict[str, str] = field(default_factory=dict)  # back ends that have broken down, and why

    def site_of(self, released: Path | None) -> Site | None:
        """With a released calibration, if there is one. Raises FracboxError."""
        if released is None or self.site is None:
            return self.site
        site = calibrated(self.site, _plain_site(released))
        for conflict in site.conflicts:
            log.warning("%s", conflict)
        return site

    def _pickers(self, bundle: Path | None) -> Pickers:
        receivers = max(len(self.site.receivers.names) if self.site else 0, _TRIAL_LEVELS)
        return load_pickers(
            open_bundle(bundle or self.models), self.backend, receivers, self.state / "cache", self.failed
        )

    def check_backend(self) -> None:
        """Raises ModelError if the back end is unavailable, so that no release gets the blame."""
        if self.backend != "auto":
            self._pickers(None)

    def _pipeline(
        self, site: Site, bundle: Path | None, pickers: Pickers, patience_s: float | None
    ) -> StreamingPipeline:
        tables = site_tables(site, cache := self.state / "cache")
        neural_locators = load_neural_locators(
            open_bundle(bundle or self.models), site, tables, pickers.backend, self.locator, cache
        )
        site = replace(site, vertical_only=site.instruments.vertical_only())
        return StreamingPipeline(
            ProcessingContext.at_site(site, tables, pickers, neural_locators), patience_s, self.passes
        )

    def build(self, bundle: Path | None, site_file: Path | None) -> StreamingPipeline:
        """A live pipeline. Raises FracboxError."""
        site = self.site_of(site_file)
        assert site
        pipeline = self._pipeline(site, bundle, self._pickers(bundle), site.settings.link.patience_s)
        if pipeline.context.scales:
            pipeline.context.scales.prepare()
        return pipeline

    def vet(self, bundle: Path | None, site_file: Path | None) -> None:
        """Load it, which builds engines and checks the known outputs, and have it find events. Raises FracboxError."""
        # These need scipy, which would slow every start of the box.
        from calibration.synthetics.sites import Plan, make_stage
        from reporting.scoring import Comparison, tolerance_for
        from reporting.trials import trial

        pickers, site = self._pickers(bundle), self.site_of(site_file)
        scores = trial(make_stage(Plan(levels=_TRIAL_LEVELS), 4, snr=(30, 100)), pickers).scores()
        if (scores["recall"] or 0) < 0.75 or (scores["unmatched"] or 0) > 4:
            raise UpdateError(
                f"of four clear simulated events it finds {round(4 * (scores['recall'] or 0))}, and"
                f" {scores['unmatched']} that are not there"
            )
        pipeline, found = self._pipeline(site, bundle, pickers, None) if site else None, list[Event]()
        if site and pipeline and (recent := self._recent()):
            for event in recent:
                frames = Recording([self.state / EVENTS / f"{event.event_id}.mseed"]).frames()
                found += pipeline.events(frames)
            again = len(Comparison(recent, found, tolerance_for(site.settings.signal.band_hz)).pairs)
            if 2 * again < len(recent):
                raise UpdateError(f"it finds only {again} of this box's last {len(recent)} clear events")

    def _recent(self) -> list[Event]:
        rows = stored_events(self.state / CATALOGUE, 200) if (self.state / CATALOGUE).exists() else []
        return [
            event_of_row(r)
            for r in rows
            if not _DOUBTFUL & set(r["flags"]) and (self.state / EVENTS / f"{r['event_id']}.mseed").exists()
        ][-_RECENT:]

    @property
    def at_hand(self) -> list[Path]:
        """Folders that may already hold some of a release's files."""
        return [self.models or DEFAULT]


def open_source(
    where: str, broker: Broker | None, topic: str, on_notice: Handler = lambda _: None
) -> tuple[Source, Connection | None]:
    """From a URL, a folder, or the word mqtt; and the connection to work, if there is a broker."""
    asker = Asker()
    connection = Connection(broker, {RELEASES: on_notice, f"{topic}/update/chunk": asker.on_chunk}) if broker else None
    if connection and where.split(":")[0] in ("mqtt", "mqtts"):
        return OverMqtt(connection, asker, f"{topic}/update"), connection
    return (
        Web(where) if where.startswith(("http://", "https://")) else Folder(Path(where.removeprefix("file://")))
    ), connection


def _rebuilt(fitting: Fitting, agent: Agent, broken: StreamingPipeline, why: str) -> StreamingPipeline:
    """After an error, a GPU is of no use to this process. So the next back end takes over, or else a new process."""
    backend = broken.pickers.backend
    if backend != "cpu" and fitting.backend != "auto":
        raise StateError(f"back end {backend} has failed ({why}); start the box again, and it makes up what it missed")
    fitting.failed.setdefault(backend, why)
    return agent.rebuilt()


def run_box(
    setup: Setup, fitting: Fitting, updates: tuple[str, Path] | None, show: Callable[[Row], None], stop: threading.Event
) -> None:
    """Run the active release until `stop`, taking new ones from a source and root if given. Raises FracboxError."""
    assert fitting.site
    with locked(setup.state):
        ledger = Ledger(setup.state)
        with suppress(UpdateError), ledger.change() as entries:
            entries.site_file, entries.box = str(fitting.site.path.resolve()), setup.box
        pipeline, release = starting_pipeline(ledger, fitting.build)
        box = Box(setup, pipeline)
        agent = Agent(ledger, release, fitting.build, box.processor)
        box.processor.recovery.rebuild = partial(_rebuilt, fitting, agent)
        if updates:
            source, agent.connection = open_source(updates[0], setup.broker, box.topic, agent.on_notice)
            agent.installer = Installer(
                ledger, source, updates[1], setup.site, setup.box, fitting.vet, agent.on_progress, fitting.at_hand
            )
            agent.every_s = _FOLDER_EVERY_S if isinstance(source, Folder) else agent.every_s
        box.processor.on_event.append(show)
        log.info(
            "publishing to %s/event, with model %s on %s", box.topic, pipeline.pickers.version, pipeline.pickers.backend
        )
        box.run(stop, agent)
