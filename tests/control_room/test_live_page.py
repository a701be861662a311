"""Alarms, health and the layout in the browser, on one control room whose boxes are stand-ins."""

from types import SimpleNamespace

import pytest

from tests.support.network import until
from tests.support.room import drawn, is_in_view, page_in, wait

NOISE = {"detectable_mw": -2.1, "noise_m_s": {"A": 1e-8, "B": 1e-8}}
# Notes whether the remaining button could be pressed at the moment when the first alarm went.
WATCH_BARS = """() => new MutationObserver(() => {
    const buttons = document.querySelectorAll("#alarms button");
    if (buttons.length === 1) window.pressable ??= !buttons[0].disabled;
}).observe(document.getElementById("alarms"), { childList: true })"""


@pytest.fixture
def live(stand_ins, browser, tmp_path):
    """The page on a site of the test's own, which has two green boxes, with no alarm standing."""
    room, boxes = stand_ins
    for alarm in room.get("/page/fleet")["alarms"]:
        room.post("/page/acknowledge", alarm | {"name": "an earlier test"})
    names = [f"{tmp_path.name}/{box}" for box in ("east", "west")]
    for name in names:
        boxes.speak("green", name, NOISE)
    with page_in(browser, room, 1280, 720) as page:
        page.select_option("#site", tmp_path.name)
        page.locator(f"#csv[href*='{tmp_path.name}']").wait_for()
        yield SimpleNamespace(room=room, boxes=boxes, page=page, names=names)


def test_a_double_click_acknowledges_one_alarm_and_the_log_says_which(live):
    page = live.page
    live.boxes.speak("red", live.names[0], reason="Mw 2.10 reached the threshold of 2")
    live.boxes.speak("amber", live.names[1])
    page.locator(".alarm").nth(1).wait_for()
    number = live.room.get("/page/fleet")["alarms"][0]["number"]
    page.evaluate(WATCH_BARS)
    page.fill(".alarm.red input", "crew")
    page.click(".alarm.red button")
    page.locator(".alarm.red").wait_for(state="detached")
    assert page.evaluate("pressable") is False
    page.hover(".alarm.amber button:enabled")
    page.mouse.down(click_count=2)  # however slow the double click
    page.mouse.up(click_count=2)
    page.click("[value=health]")
    line = page.locator("#log span", has_text=f"alarm {number} acknowledged by crew: Mw 2.10 reached")
    assert line.bounding_box()["width"] > 250
    assert [alarm["kind"] for alarm in live.room.get("/page/fleet")["alarms"]] == ["amber"]
    page.click(".alarm.amber button")
    page.locator(".alarm").wait_for(state="detached")


def test_an_amber_that_may_be_too_low_outranks_another_and_says_so(live):
    for shown in live.room.get("/api/boxes"):  # an earlier test may have left one red
        live.boxes.speak("green", f"{shown['site']}/{shown['box']}")
    live.boxes.speak("amber", live.names[0])
    live.boxes.speak("amber", live.names[1], may_be_too_low=True)
    live.page.locator("#light", has_text="MAY BE RED").wait_for()
    live.page.locator(".alarm", has_text="MAY BE RED").wait_for()


def test_health_of_two_boxes_of_which_one_gets_no_frames(live):
    page = live.page
    page.click("[value=health]")
    page.locator("#noise .ytick, #noise .y2tick", has_text="west B").wait_for()
    live.boxes.event("a", live.names[0])
    page.locator("#count", has_text="1").wait_for()
    assert is_in_view(page, "#queue button")
    live.boxes.speak("green", live.names[0], NOISE | {"state": "blind", "coverage": 0, "detectable_mw": None})
    wait(page, lambda: [row[-1] for row in drawn(page, "noise", "noise", "z")] == [None, None, 0, 0])
    assert [row[0] for row in drawn(page, "noise", "noise", "z")] == [0] * 4


def test_a_plot_that_fails_says_so_and_holds_up_nothing_else(live):
    page = live.page
    page.route("**/page/health*", lambda route: route.abort())
    page.click("[value=health]")
    page.locator("#noise", has_text="not drawn").wait_for()
    page.locator("#notices", has_text="Could not update the plots").wait_for()
    live.boxes.event("a", live.names[0])
    page.locator("#count", has_text="1").wait_for()
    page.unroute("**/page/health*")
    page.locator("#notices", has_text="Could not update").wait_for(state="detached")


def test_the_light_goes_on_while_a_question_waits(live):
    page = live.page
    live.boxes.die(live.names[0])
    page.locator(".box", has_text=live.names[0].replace("/", " / ")).get_by_text("Forget").click()
    live.boxes.speak("red", live.names[1])
    page.locator(".alarm.red").wait_for()
    page.click("#yes")
    until(lambda: "forgotten" in live.room.request("/api/log.csv")[1])
