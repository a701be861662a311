"""Fetching events' waveforms from their boxes."""

import logging
import threading
from contextlib import suppress
from pathlib import Path

from control_room.fleet.store import Fleet, Key
from edge.service.mqtt.broker import Broker
from edge.service.mqtt.connection import Connection
from edge.service.mqtt.topics import box_topic
from edge.service.mqtt.transfer import Asker
from firmware_bridge.errors import LinkError

log = logging.getLogger("fracbox")
MAX_WAVEFORM_BYTES = 50_000_000
_PATIENCE_S = 12.0
_SAMPLE_EVERY_S = 15.0
_MOST_SAMPLES = 500


class Fetcher:
    """One transfer at a time, since the link is thin. What has been fetched is kept."""

    def __init__(self, broker: Broker, fleet: Fleet) -> None:
        self._broker = broker
        self._fleet = fleet
        self._lock = threading.Lock()

    def fetch(self, key: Key) -> None:
        """Make sure that `fleet.waveform(key)` exists. Raises LinkError."""
        with self._lock:
            if (path := self._fleet.waveform(key)).exists():
                return
            asker = Asker()
            topic = f"{box_topic(key.site, key.box)}/waveforms"
            data = bytearray()
            connection = Connection(self._broker, {f"{topic}/chunk": asker.on_chunk})
            try:
                for chunk in asker.read(connection, topic, f"{key.event_id}.mseed", 0, _PATIENCE_S):
                    data += chunk
                    if len(data) > MAX_WAVEFORM_BYTES:
                        raise LinkError(f"the waveforms are over the limit of {MAX_WAVEFORM_BYTES // 10**6} MB")
                path.with_suffix(".partial").write_bytes(data)
                path.with_suffix(".partial").replace(path)
            except FileNotFoundError:
                raise LinkError(f"box {key.box} has no waveforms of this event") from None
            except OSError as error:
                raise LinkError(f"the waveforms did not come from box {key.box}: {error}") from error
            finally:
                connection.close()

    def sample_until(self, stop: threading.Event) -> None:
        """A thread's work: now and then fetch the newest sure event, for fine-tuning, up to a limit for each site."""
        seen = 0
        while not stop.wait(_SAMPLE_EVERY_S):
            fresh = self._fleet.events(after=seen)
            seen = fresh[-1]["number"] if fresh else seen
            for row in {row["site"]: row for row in fresh if not row["flags"]}.values():
                keys = (
                    Key(its["site"], its["box"], its["event_id"])
                    for its in self._fleet.events(row["site"])
                    if not its["flags"]
                )
                try:
                    if sum(self._fleet.waveform(key).exists() for key in keys) < _MOST_SAMPLES:
                        self.fetch(Key(row["site"], row["box"], row["event_id"]))
                except LinkError as error:
                    log.debug("%s", error)


class FolderFetcher:
    """For a finished catalogue: the waveforms that a box has left in `folder`, if there is one."""

    def __init__(self, folder: Path | None, fleet: Fleet) -> None:
        self._folder = folder
        self._fleet = fleet

    def fetch(self, key: Key) -> None:
        """Make sure that `fleet.waveform(key)` exists. Raises LinkError."""
        if (path := self._fleet.waveform(key)).exists():
            return
        with suppress(OSError, ValueError):
            if self._folder and (kept := self._folder / f"{key.event_id}.mseed").parent == self._folder:
                path.write_bytes(kept.read_bytes())
                return
        raise LinkError("this catalogue holds no waveforms of it")
