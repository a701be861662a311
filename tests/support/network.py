"""A Mosquitto of the test's own, and a subscriber that shares no code with the box."""

import json
import os
import threading
from contextlib import ExitStack
from pathlib import Path
from time import monotonic, sleep  # by name, since a test may stop the module's clock

import jsonschema
from paho.mqtt import client as mqtt

from fracbox.demo.broker import child, find_mosquitto, free_port, wait_for_port

# This only ends a hang. On an idle machine no wait takes a twentieth as long.
PATIENCE_S = float(os.environ.get("FRACBOX_TEST_PATIENCE_S", 300))
ROOT = Path(__file__).parents[2]


def until(condition, timeout_s=PATIENCE_S):
    deadline = monotonic() + timeout_s
    while not (result := condition()):
        assert monotonic() < deadline, "waited in vain"
        sleep(0.03)
    return result


def validate(payload, kind):
    jsonschema.validate(payload, json.loads((ROOT / "docs" / "schemas" / f"{kind}.json").read_text()))


class Mosquitto:
    """It keeps subscriptions and queued messages across `stop` and `start`."""

    def __init__(self, folder, configuration=None):
        folder.mkdir(exist_ok=True)
        self.folder, self.port, self._running = folder, free_port(), ExitStack()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.configuration = configuration or "listener {port} 127.0.0.1\nallow_anonymous true\n"

    def start(self):
        path, log = self.folder / "mosquitto.conf", self.folder / "log"
        keep = f"user root\npersistence true\npersistence_location {self.folder}/\n"
        path.write_text(keep + self.configuration.format(port=self.port))
        assert find_mosquitto(), "Mosquitto is not installed; `make test` installs it"
        self.process = self._running.enter_context(child([find_mosquitto(), "-c", str(path)], log))
        wait_for_port(self.port, self.process, log)

    def stop(self):
        self._running.close()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()


class Subscriber:
    def __init__(self, broker, prepare=lambda client: None):
        self.messages, ready = [], threading.Event()
        self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, f"test-{id(self)}", clean_session=False)
        self.client.on_connect = lambda client, *_: client.subscribe("fracbox/v1/#", 1)
        self.client.on_subscribe = lambda *_: ready.set()
        self.client.on_message = lambda _client, _data, message: self.messages.append(message)
        self.client.reconnect_delay_set(1, 1)
        prepare(self.client)
        self.client.connect("127.0.0.1", broker.port)
        self.client.loop_start()
        assert ready.wait(PATIENCE_S)

    def payloads(self, kind):
        return [json.loads(m.payload) for m in list(self.messages) if m.topic.split("/")[4:] == [kind]]

    def ids(self):
        return sorted({event["event_id"] for event in self.payloads("event")})

    def status(self, condition=lambda _: True):
        """Wait for the newest status to meet a condition."""
        return until(lambda: next((s for s in self.payloads("status")[-1:] if "time" in s and condition(s)), None))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()
