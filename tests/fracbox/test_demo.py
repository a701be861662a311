import threading
import time

from edge.service.mqtt.connection import Connection
from edge.service.state import read_status
from fracbox.demo import chain
from tests.support import patient
from tests.support.commands import fracbox


def test_it_ends_by_itself(monkeypatch):
    # amqtt meets MQTT 5 with silence, and the box tries the versions in turn until one is answered.
    monkeypatch.setenv("FRACBOX_TEST_REAL_LIMIT", "edge.service.mqtt.connection._HANDSHAKE_S")
    shown = fracbox("demo", "--events", 4, "--speed", 3, "--embedded-broker", command=patient.COMMAND).stdout
    assert "amqtt" in shown and "Found 4 of 4 true events and 0 false" in shown


def test_a_lost_connection_costs_no_event(tmp_path, monkeypatch):
    said, work, play, playing = [], Connection.work, chain.play, threading.Event()

    def work_unless_away(connection, timeout_s):
        """The first session ends when the recording begins, and the next begins when the box has sent all."""
        if playing.is_set() and connection.sessions == 1:
            if connection.connected:
                connection._lost("a stall", version_5=True)
            if read_status(tmp_path / "state")["last_sequence"] < 4:
                return time.sleep(timeout_s)
        return work(connection, timeout_s)

    def noted_play(*arguments, **options):
        playing.set()
        play(*arguments, **options)

    monkeypatch.setattr(Connection, "work", work_unless_away)
    monkeypatch.setattr(chain, "play", noted_play)
    monkeypatch.setattr(chain, "_FRACBOX", patient.COMMAND)
    chain.run_demo(tmp_path, 4, 0, embedded=False, page=False, say=said.append)
    assert "Mosquitto" in said[1] and "Found 4 of 4 true events and 0 false" in said[-2]
