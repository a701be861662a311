"""A control room as a real process, and a browser."""

import json
import shutil
import urllib.error
import urllib.request
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from fracbox.demo.broker import free_port, wait_for_port
from tests.support.commands import background

QUIET = [
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--enable-unsafe-swiftshader",
]
# Notes each tone that the page really starts.
LISTEN = """window.tones = [];
const start = OscillatorNode.prototype.start;
OscillatorNode.prototype.start = function (at) { tones.push(this.frequency.value); start.call(this, at); };"""


class Room:
    def __init__(self, url):
        self.url = url

    def request(self, path, body=None, **headers):
        headers = {"Content-Type": "application/json"} | {
            key.replace("_", "-"): value for key, value in headers.items()
        }
        try:
            with urllib.request.urlopen(
                urllib.request.Request(self.url + path, body and json.dumps(body).encode(), headers)
            ) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def get(self, path):
        return json.loads(self.request(path)[1])


@contextmanager
def control_room(folder, broker_url, *more):
    port, log = free_port(), folder / "room.log"
    live = ("--broker", broker_url, "--state", folder / "room") if broker_url else ()
    with background(log, "control-room", *live, "--listen", f"127.0.0.1:{port}", *more) as process:
        wait_for_port(port, process, log)
        yield Room(f"http://127.0.0.1:{port}")


@contextmanager
def page_of(room, width=1600, height=900, **context):
    """The page in Chromium. It must raise no error and ask for nothing from elsewhere."""
    with sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=shutil.which("chromium") or shutil.which("chromium-browser"), args=QUIET
        )
        page, faults = browser.new_page(viewport={"width": width, "height": height}, **context), []
        page.set_default_timeout(60_000)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda said: "Error" in said.text and "fetch" not in said.text and faults.append(said.text))
        page.on(
            "request",
            lambda request: (
                request.url.startswith((room.url, "data:", "blob:", "about:")) or faults.append(request.url)
            ),
        )
        page.add_init_script(LISTEN)
        page.goto(room.url)
        yield page
        browser.close()
    assert faults == []


def speak(subscriber, light, topic="fracbox/v1/pad/box", status=None, **alert):
    """As a box would."""
    status = {"state": "ok", "coverage": 1, "lag_s": 0} | (status or {})
    for kind, payload in (("status", status), ("alert", {"light": light, "reason": f"so {light}"} | alert)):
        subscriber.client.publish(f"{topic}/{kind}", json.dumps(payload), 1, retain=True)
