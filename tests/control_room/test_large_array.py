"""The page with a large surface array: its health, and the review of events that have few picks or very many."""

import json
from contextlib import closing, contextmanager
from types import SimpleNamespace

import pytest

from control_room.fleet.messages import parse
from control_room.fleet.store import Fleet, Key
from edge.catalogue.rows import event_row
from edge.site.outline import outline
from tests.support.network import Mosquitto, until, validate
from tests.support.room import Boxes, control_room, drawn, page_in, wait
from tests.support.stacked import StackedJob

DEAD = 30  # of the first receivers


@contextmanager
def live_room(folder, job):
    """With a stand-in for the box, whose waveforms have already been fetched."""
    names = job.site.receivers.names
    with closing(Fleet(folder / "room")) as fleet:
        for event in job.buried, job.clear:
            fleet.waveform(Key("pad", "box", event.event_id)).symlink_to(job.recording)
    with Mosquitto(folder / "broker") as broker, Boxes(broker) as boxes, control_room(folder, broker.url) as room:
        boxes.client.publish("fracbox/v1/pad/box/site", outline(job.site).model_dump_json(), 1, retain=True)
        noise_m_s = dict.fromkeys(names[DEAD:], 2e-08) | {names[-1]: 2e-7}
        faults = {"dead": [f"{name}.Z" for name in names[:DEAD]], "noisy": [f"{names[-1]}.Z"]}
        boxes.speak("green", status={"noise_m_s": noise_m_s, "channels": faults})
        until(lambda: room.get("/page/fleet")["outlines"])
        for event in job.buried, job.clear:
            boxes.event(**event_row(event))
        until(lambda: len(room.get("/api/events")) == 2)
        yield SimpleNamespace(room=room, boxes=boxes, job=job)


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    folder = tmp_path_factory.mktemp("large")
    with live_room(folder, StackedJob(folder)) as opened:
        yield opened


@pytest.fixture
def page(browser, live):
    with page_in(browser, live.room) as page:
        yield page


def open_event(page, live, event):
    page.goto(f"{live.room.url}/#site=pad&box=box&event_id={event.event_id}")
    page.locator("#stacks polyline").first.wait_for(state="attached")
    page.fill("#analyst", "Ann")


def accepted_picks(page, live, event):
    page.click("#accept")
    decisions = wait(page, lambda: [its for its in live.boxes.payloads("revise") if its["event_id"] == event.event_id])
    assert decisions[0]["accepted"]
    return decisions[0]["picks"]


def test_the_site_message_has_the_velocities_and_needs_a_static_for_each_receiver(live):
    payload = json.loads(outline(live.job.site).model_dump_json())
    validate(payload, "site")
    payload["velocities"]["statics_ms"].pop()
    with pytest.raises(ValueError, match="one pair of statics"):
        parse("site", json.dumps(payload).encode())


def test_health_is_a_map_and_rows_of_receivers(live, page):
    for count in "119 ok", "1 noisy", f"{DEAD} dead":
        page.locator(".receiver-map", has_text=count).wait_for()
    page.click("[value=health]")
    rows = wait(page, lambda: drawn(page, "noise", "noise", "z"))
    assert len(rows) == 50
    assert (rows[0][-1], rows[20][-1], rows[-1][-1]) == (None, 0, pytest.approx(20))


def test_an_event_with_no_picks_shows_in_its_stack_and_can_be_accepted_as_it_is(live, page):
    event = live.job.buried
    view = live.room.get(f"/page/gather?site=pad&box=box&event_id={event.event_id}")
    lag_s, whole = view["stacks"]["lag_s"], view["stacks"]["whole"]
    assert len(view["stations"]) == 24
    assert max(abs(value) for at_s, value in zip(lag_s, whole, strict=True) if at_s < -0.02) < 5
    assert max(abs(value) for at_s, value in zip(lag_s, whole, strict=True) if 0 < at_s < 0.03) > 10

    open_event(page, live, event)
    assert (page.locator(".computed").count(), page.locator(".pick").count()) == (48, 0)
    assert "40°, 70°, -30°" in page.inner_text("#mechanism").replace("−", "-")
    assert accepted_picks(page, live, event) == []


def test_an_edit_keeps_the_picks_of_the_receivers_that_are_not_shown(live, page):
    event = live.job.clear
    open_event(page, live, event)
    page.locator("#review-note", has_text="24 of the 150 receivers").wait_for()
    page.locator("#facts", has_text="the first 200 of 300").wait_for()
    page.press("#gather", "Delete")
    assert len(accepted_picks(page, live, event)) == len(event.picks) - 1
