import math
import socket
import sqlite3
from contextlib import closing
from unittest.mock import patch

import numpy as np
import pytest

from edge.service.mqtt.broker import parse_broker
from edge.service.mqtt.connection import Connection
from edge.service.mqtt.publisher import Publisher
from edge.service.mqtt.topics import box_topic
from edge.service.store.archive import Archive
from edge.service.store.catalogue import Catalogue, stored_events
from firmware_bridge.errors import LinkError, StateError
from firmware_bridge.frames import NS, Channel, Frame, from_iso, iso
from tests.support.network import Mosquitto, Subscriber, until


def shifted(row, seconds):
    move = lambda item: item | {"time": iso(from_iso(item["time"]) + round(seconds * NS))}  # noqa: E731
    return move(row) | {"event_id": f"{row['event_id']}+{seconds}", "picks": [move(pick) for pick in row["picks"]]}


def test_the_outbox_survives_reopening(stage, tmp_path):
    with closing(Catalogue(tmp_path / "c")) as catalogue:
        assert [catalogue.add(row)["sequence"] for row in stage.rows] == [1, 2, 3, 4, 5, 6]
        catalogue.delivered([1, 3])
    with closing(Catalogue(tmp_path / "c")) as again:
        assert [row["sequence"] for row in again.waiting(0, 10)] == [2, 4, 5, 6]
        assert (again.name, [row["event_id"] for row in again.since(5, 10)]) == (catalogue.name, stage.ids[4:])


def test_an_event_met_again_is_stored_once(stage, tmp_path):
    with closing(Catalogue(tmp_path / "c")) as catalogue:
        added = [
            catalogue.add(row)
            for row in (stage.rows[0], stage.rows[0], shifted(stage.rows[0], 1e-4), shifted(stage.rows[0], 0.02))
        ]
    assert [row is not None for row in added] == [True, False, False, True]


def test_an_event_of_the_semblance_search_never_takes_the_place_of_another(stage, tmp_path):
    picked = stage.rows[0] | {"picks": stage.rows[0]["picks"][:6]}

    def by_semblance(seconds):
        return shifted(stage.rows[0], seconds) | {"flags": ["semblance"], "mw": -2.0}

    with closing(Catalogue(tmp_path / "first")) as catalogue:
        catalogue.add(picked)
        assert catalogue.add(by_semblance(5e-4)) is None
        assert catalogue.add(by_semblance(4e-3))["revision"] == 0
    with closing(Catalogue(tmp_path / "second")) as catalogue:
        catalogue.add(by_semblance(5e-4))
        revised = catalogue.add(picked)
        assert (revised["revision"], revised["mw"]) == (1, picked["mw"])


def test_a_damaged_catalogue_is_set_aside_and_salvaged(stage, tmp_path):
    with closing(Catalogue(tmp_path / "c")) as catalogue:
        for i in range(60):
            catalogue.add(shifted(stage.rows[0], 10 * i))
    data = bytearray((tmp_path / "c").read_bytes())
    data[30 * 4096 : 31 * 4096] = b"\xff" * 4096
    (tmp_path / "c").write_bytes(data)
    with closing(Catalogue(tmp_path / "c")) as again:
        assert 57 <= again.backlog() < 60
        assert again.name != catalogue.name and "damaged" in again.recovery
    assert next(tmp_path.glob("damaged-*-c")).read_bytes() == data
    assert len(stored_events(tmp_path / "c")) == again.last_sequence


def test_a_newer_catalogue_is_refused_untouched(tmp_path):
    with closing(sqlite3.connect(tmp_path / "c")) as db:
        db.execute("PRAGMA user_version = 99")
    with pytest.raises(StateError, match="format 99 needs a newer"):
        Catalogue(tmp_path / "c")
    assert [path.name for path in tmp_path.iterdir()] == ["c"]


@pytest.mark.parametrize(("allowed", "widest"), [(20, 18), (5, 3), (1, 1)])
def test_a_replay_fills_the_window_that_the_broker_allows_and_skips_a_lost_row(stage, tmp_path, allowed, widest):
    configuration = f"listener {{port}} 127.0.0.1\nallow_anonymous true\nmax_inflight_messages {allowed}\n"
    with closing(Catalogue(tmp_path / "c")) as catalogue:
        catalogue.delivered([catalogue.append(stage.rows[0])["sequence"] for _ in range(60)])
    with closing(sqlite3.connect(tmp_path / "c")) as db, db:
        db.execute("UPDATE events SET checksum = 0 WHERE sequence = 30")
    with (
        Mosquitto(tmp_path / "m", configuration) as broker,
        Subscriber(broker) as subscriber,
        closing(Catalogue(tmp_path / "c")) as catalogue,
        closing(Connection(parse_broker(broker.url), {})) as connection,
        patch("edge.service.mqtt.connection._QUEUE_S", math.inf),  # however slow the machine
    ):
        publisher = Publisher(catalogue, f"{box_topic('a', 'b')}/event")
        publisher.replay({"from_sequence": 2})
        until(lambda: connection.work(0.01) or publisher.send(connection) or len(subscriber.messages) >= 58)
        assert connection.window == widest
        assert connection._client.socket().getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
    assert [row["sequence"] for row in subscriber.payloads("event")] == [*range(2, 30), *range(31, 61)]


def fill(archive, count):
    for i in range(count):
        archive.append(
            [
                Frame(
                    Channel("", "A", "", "Z"),
                    i * NS,
                    1000.0,
                    np.random.default_rng(i).integers(0, 2**20, 1000, np.int32),
                )
            ]
        )
    archive.close()


def read_all(archive, position):
    seconds = []
    while position < archive.end:
        frames, position = archive.read(position, 0)
        seconds += [(frame.start_ns / NS, len(frame.samples)) for frame in frames]
    return sorted({int(start) for start, _ in seconds}), sum(count for _, count in seconds)


def test_the_archive_is_read_back_after_a_torn_write(tmp_path):
    fill(Archive(tmp_path, 10**7), 200)
    newest = max(tmp_path.iterdir())
    newest.write_bytes(newest.read_bytes() + newest.read_bytes()[:500])
    again = Archive(tmp_path, 10**7)
    assert (read_all(again, 0), again.lost_bytes) == ((list(range(200)), 200_000), 0)


def test_a_reader_that_is_behind_gets_more_at_once(tmp_path):
    fill(archive := Archive(tmp_path, 10**7), 20)
    frames, position = archive.read(0, 0, wanted_bytes=archive.end // 2)
    assert [frame.start_ns // NS for frame in frames] in (list(range(10)), list(range(11)))
    assert read_all(archive, position)[0] == list(range(len(frames), 20))


def test_the_quota_drops_the_oldest_and_says_so(tmp_path):
    fill(Archive(tmp_path, 400_000), 300)
    again = Archive(tmp_path, 400_000)
    assert 300_000 < sum(path.stat().st_size for path in tmp_path.iterdir()) <= 410_000
    seconds, _ = read_all(again, 0)
    assert seconds == list(range(seconds[0], 300))
    assert again.lost_bytes == again.start > 0


def test_names_stay_one_topic_level():
    assert box_topic("pad 7/#", "b+%\n") == "fracbox/v1/pad 7%2F%23/b%2B%25%0A"


@pytest.mark.parametrize(
    "url", ["http://h", "mqtt://", "mqtt://h:99999", "h:1883", "mqtt://u:hunter2@h", "mqtt://u:hunter2@h:x"]
)
def test_bad_broker_addresses_are_refused_without_echo(url):
    with pytest.raises(LinkError, match="--broker") as refusal:
        parse_broker(url)
    assert "hunter2" not in str(refusal.value)
