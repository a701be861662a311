"""Putting a live box together, with its source of releases."""

import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from edge.catalogue.rows import Row
from edge.service.box import Box, Setup
from edge.service.mqtt.broker import Broker
from edge.service.mqtt.connection import Connection, Handler
from edge.service.mqtt.topics import RELEASES
from edge.service.mqtt.transfer import Asker
from edge.service.state import locked
from edge.service.updates.agent import Agent, starting_pipeline
from edge.service.updates.install import Installer
from edge.service.updates.ledger import Ledger
from edge.service.updates.releases import UpdateError
from edge.service.updates.sources import Folder, OverMqtt, Source, Web
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.errors import StateError
from fracbox.releases import PipelineBuilder

log = logging.getLogger("fracbox")
_FOLDER_EVERY_S = 10.0  # between checks of a folder for a release, so that a USB stick is noticed soon


def open_source(
    address: str, broker: Broker | None, topic: str, on_notice: Handler = lambda _: None
) -> tuple[Source, Connection | None]:
    """A source of releases, and the connection that the caller must drive if there is a broker.

    Args:
        address: a URL, a folder, or the word mqtt.
        broker: which announces releases, and may carry their files.
        topic: what the box's topics begin with.
        on_notice: is called when a release is announced.
    """
    asker = Asker()
    handlers = {RELEASES: on_notice, f"{topic}/update/chunk": asker.on_chunk}
    connection = Connection(broker, handlers) if broker else None
    if connection and address.split(":")[0] in ("mqtt", "mqtts"):
        return OverMqtt(connection, asker, f"{topic}/update"), connection
    if address.startswith(("http://", "https://")):
        return Web(address), connection
    return Folder(Path(address.removeprefix("file://"))), connection


def run_box(
    setup: Setup,
    builder: PipelineBuilder,
    updates: tuple[str, Path] | None,
    show: Callable[[Row], None],
    stop: threading.Event,
) -> None:
    """Run the active release.

    Args:
        setup: the ports, the broker and the state folder.
        builder: makes the pipelines. It must have a site.
        updates: the address of a source of releases, and their root.json; None to fetch none.
        show: is called with each event that is stored.
        stop: ends the run.

    Raises:
        FracboxError: if the box cannot start, or cannot go on.
    """
    assert builder.site
    with locked(setup.state):
        ledger = Ledger(setup.state)
        with suppress(UpdateError), ledger.change() as entries:
            entries.site_file = str(builder.site.path.resolve())
            entries.box = setup.box
        pipeline, release = starting_pipeline(ledger, builder.build)
        box = Box(setup, pipeline)
        agent = Agent(ledger, release, builder.build, box.processor)
        box.processor.recovery.rebuild = partial(_rebuild, builder, agent)
        box.processor.on_event.append(show)

        if updates:
            address, root = updates
            source, agent.connection = open_source(address, setup.broker, box.topic, agent.on_notice)
            agent.installer = Installer(
                ledger=ledger,
                source=source,
                root=root,
                site=setup.site,
                box=setup.box,
                acceptance_test=builder.test_release,
                report=agent.on_progress,
                local_folders=builder.local_folders,
            )
            if isinstance(source, Folder):
                agent.every_s = _FOLDER_EVERY_S

        pickers = pipeline.pickers
        log.info("publishing to %s/event, with model %s on %s", box.topic, pickers.version, pickers.backend)
        box.run(stop, agent)


def _rebuild(builder: PipelineBuilder, agent: Agent, failed: StreamingPipeline, message: str) -> StreamingPipeline:
    """After an error, a GPU is of no use to this process. So the next back end takes over, or else a new process."""
    backend = failed.pickers.backend
    if backend != "cpu" and builder.backend != "auto":
        raise StateError(
            f"back end {backend} has failed ({message}); start the box again, and it makes up what it missed"
        )
    builder.failed_backends.setdefault(backend, message)
    return agent.rebuilt()
