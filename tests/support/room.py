"""A control room as a real process, and a browser."""

import csv
import json
import shutil
import threading
import urllib.error
import urllib.request
from contextlib import closing, contextmanager
from itertools import count

from playwright.sync_api import sync_playwright

from fracbox.demo.broker import free_port, wait_for_port
from tests.support.commands import background
from tests.support.network import PATIENCE_S, Subscriber, until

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
# On a slow machine the page must not give the control room up for lost.
PATIENT = "AbortSignal.timeout = () => new AbortController().signal;"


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

    def post(self, path, body):
        status, text = self.request(path, body)
        assert status == 200, text
        return json.loads(text)

    def table(self, path):
        return list(csv.DictReader(self.request(path)[1].splitlines()))


@contextmanager
def control_room(folder, broker_url, *more):
    port, log = free_port(), folder / "room.log"
    live = ("--broker", broker_url, "--state", folder / "room") if broker_url else ()
    with background(log, "control-room", *live, "--listen", f"127.0.0.1:{port}", *more) as process:
        wait_for_port(port, process, log)
        yield Room(f"http://127.0.0.1:{port}")


@contextmanager
def chromium():
    with sync_playwright() as driver:
        path = shutil.which("chromium") or shutil.which("chromium-browser")
        with closing(driver.chromium.launch(executable_path=path, args=QUIET)) as browser:
            yield browser


@contextmanager
def page_in(browser, room, width=1600, height=900, **context):
    """The page must raise no error, open none of the browser's own dialogs, and ask for nothing from elsewhere."""
    faults, own = [], (room.url, "data:", "blob:", "about:")
    with closing(browser.new_page(viewport={"width": width, "height": height}, **context)) as page:
        page.set_default_timeout(1000 * PATIENCE_S)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: faults.append(dialog.message) or dialog.dismiss())
        page.on("console", lambda said: "Error" in said.text and "fetch" not in said.text and faults.append(said.text))
        page.on("request", lambda request: request.url.startswith(own) or faults.append(request.url))
        page.add_init_script(LISTEN + PATIENT)
        page.goto(room.url)
        yield page
    assert faults == []


@contextmanager
def page_of(room, *size, **context):
    """In a browser of its own."""
    with chromium() as browser, page_in(browser, room, *size, **context) as page:
        yield page


def drawn(page, plot, name, key="x"):
    """Of the traces of one name in a plot."""
    script = """([id, name, key]) => (document.getElementById(id).data ?? [])
        .filter((trace) => trace.name === name).flatMap((trace) => [...trace[key]])"""
    return page.evaluate(script, [plot, name, key])


def wait(page, condition):
    return until(lambda: page.wait_for_timeout(50) or condition())


def shows(page, count):
    page.locator("#shown", has_text=f"({count} of").wait_for()
    wait(page, lambda: len(drawn(page, "history", "events") + drawn(page, "history", "outside")) == count)


def is_in_view(page, selector):
    """Whether the middle of an element is on the screen, with nothing over it."""
    script = """(element) => {
        const { x, y, width, height } = element.getBoundingClientRect();
        return element.contains(document.elementFromPoint(x + width / 2, y + height / 2));
    }"""
    return page.locator(selector).first.evaluate(script)


def swipe(page, selector, right, down):
    """With one finger, from the middle of an element."""
    page.locator(selector).evaluate("(element) => element.scrollIntoView({ block: 'center' })")
    box, touches = page.locator(selector).bounding_box(), page.context.new_cdp_session(page)
    for step in range(9):
        point = {
            "x": box["x"] + box["width"] / 2 + right * step / 8,
            "y": box["y"] + box["height"] / 2 + down * step / 8,
        }
        touches.send(
            "Input.dispatchTouchEvent", {"type": "touchMove" if step else "touchStart", "touchPoints": [point]}
        )
        page.evaluate("new Promise(requestAnimationFrame)")
    page.wait_for_timeout(200)  # a finger that lifts while it moves starts a fling, and the next tap only stops that
    touches.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


class Boxes(Subscriber):
    """Stands in for boxes. Like them it repeats each status and light, so a slow test does not look like a silence."""

    def __init__(self, broker):
        super().__init__(broker)
        self._said, self._lock, self._stop, self._sequence = {}, threading.RLock(), threading.Event(), count(1)
        threading.Thread(target=self._repeat, daemon=True).start()

    def _repeat(self):
        while not self._stop.wait(2):
            with self._lock:
                for topic, payload in self._said.items():
                    self._retain(topic, payload)

    def _retain(self, topic, payload):
        self.client.publish(f"fracbox/v1/{topic}", json.dumps(payload), 1, retain=True)

    def speak(self, light, name="pad/box", status=None, **alert):
        status = {"state": "ok", "coverage": 1, "lag_s": 0} | (status or {})
        with self._lock:
            for kind, payload in (("status", status), ("alert", {"light": light, "reason": f"so {light}"} | alert)):
                self._said[f"{name}/{kind}"] = payload
                self._retain(f"{name}/{kind}", payload)

    def die(self, name="pad/box"):
        """The broker then publishes a box's last wills."""
        with self._lock:
            for kind, will in (("status", {"state": "offline"}), ("alert", {"light": "unknown", "reason": "offline"})):
                self._said.pop(f"{name}/{kind}", None)
                self._retain(f"{name}/{kind}", will | {"instance": "dead"})

    def event(self, event_id, name="pad/box", **more):
        row = {"event_id": event_id, "time": "2026-03-04T06:20:00Z", "east_m": 0, "north_m": 0, "depth_m": 2000}
        row |= {"mw": -1, "flags": ["review"], "sequence": next(self._sequence)}
        self.client.publish(f"fracbox/v1/{name}/event", json.dumps(row | more), 1)

    def __exit__(self, *_):
        self._stop.set()
        super().__exit__()
