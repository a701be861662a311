import pytest

from firmware_bridge.frames import from_iso
from tests.support.network import Subscriber, until, validate
from tests.support.rig import PatientRig
from tests.support.room import Boxes, control_room, page_in
from tests.support.scenes import quake, simulate, write_mseed


def arrival(event, station, phase):
    return next((from_iso(p["time"]) for p in event["picks"] if (p["station"], p["phase"]) == (station, phase)), None)


def test_from_the_serial_line_to_a_dragged_pick_to_a_subscriber(browser, stage, mosquitto, tmp_path):
    rig = PatientRig(tmp_path, stage.site, mosquitto.url)
    outside = write_mseed(tmp_path / "a.mseed", simulate([quake(1.0, (680, 0, 1860))], 2.5).frames())
    with (
        Subscriber(mosquitto) as subscriber,
        control_room(tmp_path, mosquitto.url) as room,
        rig.box(),
        page_in(browser, room) as page,
    ):
        rig.play(outside)
        page.locator("#count", has_text="1").wait_for()
        page.locator("#queue button", has_text="edge").click()
        box = page.locator('[data-pick="R03 S"]').bounding_box()
        assert page.locator(".band").count() == 3 * 2 * 8 and page.locator("#picks tr").count() == 1 + 2 * 8
        assert "outside the volume" in page.inner_text("#flags") and " m ± " in page.inner_text("#position")
        page.mouse.move(box["x"] + 7, box["y"] + 20)
        page.mouse.down()
        page.mouse.move(box["x"] + 37, box["y"] + 20, steps=3)
        page.mouse.up()
        for key in ("ArrowDown", "p", "Shift+ArrowRight", "ArrowDown", "Delete"):
            page.keyboard.press(key)
        page.fill("#analyst", "first analyst")
        page.click("#accept")
        until(lambda: len(subscriber.payloads("event")) == 2)
        page.locator("#waiting", has_text="(0)").wait_for()
        assert until(lambda: [row for row in room.get("/api/events") if row["revision"] == 1])
        page.locator("#list .row", has_text="reviewed").click()
        page.locator("#revisions", has_text="1: revised by first analyst").wait_for()
    automatic, revised = subscriber.payloads("event")
    validate(revised, "event")
    assert (revised["event_id"], revised["revision"], "reviewed" in revised["flags"]) == (
        automatic["event_id"],
        1,
        True,
    )
    assert 4e6 < arrival(revised, "R03", "S") - arrival(automatic, "R03", "S") < 12e6
    assert arrival(revised, "R04", "P") - arrival(automatic, "R04", "P") == pytest.approx(2.5e6, abs=2e3)
    assert (arrival(revised, "R05", "P"), arrival(revised, "R01", "P")) == (None, arrival(automatic, "R01", "P"))
    assert revised["rms_s"] != automatic["rms_s"]


def test_text_from_mqtt_stays_text_and_a_lost_server_is_never_green(browser, mosquitto, tmp_path):
    nasty, name = '<img src=x onerror="throw 1">', "<b>site/=box"
    with Boxes(mosquitto) as boxes, control_room(tmp_path, mosquitto.url) as room, page_in(browser, room) as page:
        boxes.speak("green", name, {"state": "degraded", "problems": [nasty]}, reason=nasty)
        until(lambda: room.get("/api/boxes"))
        boxes.event(nasty, name, flags=["review", nasty])
        page.locator("#light.green", has_text=nasty).wait_for()
        page.locator("#queue button", has_text=nasty).wait_for()
        page.fill("#new-stage [name=stage]", nasty)
        page.click("#new-stage button")
        page.locator("#stages td", has_text=nasty).wait_for()
        assert page.locator("img").count() == 0 and ",'=box," in room.request("/api/events.csv")[1]
        page.route("**/page/fleet*", lambda route: route.abort())
        page.locator("#light.unknown", has_text="lost the control room").wait_for()
        page.locator(".alarm.silent", has_text="lost the control room").wait_for()
