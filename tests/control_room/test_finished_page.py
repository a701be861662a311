"""Filters, files and touch in the browser, on one finished catalogue."""

from datetime import datetime, timedelta

import pytest

from tests.support.job import PUMP_HEADER, START, pump_rows, write, write_job
from tests.support.room import control_room, drawn, is_in_view, page_in, shows, swipe, wait

PORTRAIT = {"width": 820, "height": 1180}
ZOOM = {"xaxis.range[0]": "2026-03-04 06:20", "xaxis.range[1]": "2026-03-04 06:30"}
CAMERA = "cube._fullLayout?.scene._scene?.getCamera().eye"
CLEAR_HEADING = """(id) => {
    const [title, tools] = ["h3", ".modebar"].map((part) => document.querySelector(`#${id} ${part}`));
    return title?.getBoundingClientRect().bottom <= tools?.getBoundingClientRect().top
        && title.scrollHeight <= title.clientHeight;
}"""


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    """The second stage has no pump file, so its 40 events are in no stage."""
    options = write_job(folder := tmp_path_factory.mktemp("finished"), 40)[:-1]
    with control_room(folder, None, "--catalogue", folder, *options) as room:
        yield room


@pytest.fixture
def page(browser, room):
    with page_in(browser, room, 1280, 720) as page:
        shows(page, 80)
        yield page


def saved(page, room, part):
    """The rows of the CSV link, once it has a part of a query."""
    page.locator(f"#csv[href*='{part}']").wait_for()
    return room.table("/" + page.get_attribute("#csv", "href"))


def test_the_events_in_no_stage_the_saved_table_and_the_key_of_colours(page, room):
    page.locator("#notices", has_text="40 events that begin 2.2 h after the pump data of stage 1").wait_for()
    page.click("#stages button:has-text('In no stage')")
    shows(page, 40)
    rows = saved(page, room, "stage=In")
    assert [row["event_id"] for row in rows] == [f"e{number}" for number in range(40, 80)]
    page.fill("[name=least]", "-1.9")
    page.fill("[name=most]", "-1.5")
    page.fill("[name=confidence]", "0.7")
    page.select_option("#filters [name=kind]", "placed")
    page.locator("[name=from]").fill("300")
    fewer = saved(page, room, "from_ms")
    assert 0 < len(fewer) < 25 and all(-1.9 <= float(row["mw"]) <= -1.5 for row in fewer)
    shows(page, len(fewer))

    assert not page.is_visible("#colour-key")
    page.select_option("#colour", "time")
    page.locator("#colour-key", has_text=rows[0]["time"][5:19].replace("T", " ")).wait_for()
    assert "gradient" in page.locator("#colour-key i").evaluate("(ramp) => ramp.style.background")


def test_the_pump_curves_fill_the_time_axis_whatever_follows_a_zoom(page):
    def filled():
        low, high = (datetime.fromisoformat(text[:19]) for text in page.evaluate("history_._fullLayout.xaxis.range"))
        times = [datetime.fromisoformat(text) for text in drawn(page, "history", "pressure")]
        first, last = max(low, START), min(high, START + timedelta(minutes=59))
        return times[0] - first < timedelta(seconds=11) and last - times[-1] < timedelta(seconds=11)

    page.evaluate("window.history_ = document.getElementById('history'), null")
    for change in (lambda: page.select_option("#units", "ft"), lambda: page.click("#outside")):
        page.evaluate("(zoom) => Plotly.relayout(history_, zoom).then(() => null)", ZOOM)
        wait(page, lambda: len(drawn(page, "history", "pressure")) < 70)
        change()
        wait(page, lambda: max(drawn(page, "history", "pressure", "y"), default=0) > 7000 and filled())
    shows(page, 1)
    page.select_option("#stage-filter", "1")
    wait(page, lambda: len(drawn(page, "history", "pressure")) == 360)


def test_with_the_server_gone_the_page_says_so_and_its_plots_agree(page):
    page.click("[value=growth]")
    page.locator("#moment", has_text="Stage 1").wait_for()
    page.route("**/page/**", lambda route: route.abort())
    page.locator("#notices", has_text="lost the control room").wait_for()
    page.select_option("#stage-filter", "1")
    page.select_option("#units", "ft")
    shows(page, 40)
    wait(page, lambda: max(drawn(page, "history", "pressure", "y"), default=0) == pytest.approx(8000, abs=1))
    page.locator("#moment", has_text="not drawn").wait_for()
    page.unroute("**/page/**")
    page.locator("#moment", has_text="bbl").wait_for()
    page.locator("#notices", has_text="lost the control room").wait_for(state="detached")


def test_what_a_load_did_is_in_view_and_reaches_the_report(page, room, tmp_path):
    def load(*paths):
        page.set_input_files("[name=files]", paths)
        page.click("#upload button")

    def report():
        return room.request("/" + page.get_attribute("#report", "href"))[1]

    page.click("#loading summary")
    late = write(tmp_path / "stage 2.csv", PUMP_HEADER, *pump_rows(START + timedelta(hours=10)))
    load(late, write(tmp_path / "old.csv", PUMP_HEADER, *pump_rows(START.replace(year=2025), stamp="%F %T")))
    page.locator("#upload-note .failure", has_text="old.csv: it begins on 2025-03-04").wait_for()
    lines = [f"#upload-note .{kind}" for kind in ("failure", "warning", "success")]
    assert all(is_in_view(page, line) for line in lines)
    assert len({page.locator(line).evaluate("(line) => getComputedStyle(line).color") for line in lines}) == 3
    assert "stage 2.csv: Far more events" in report().split("</header>")[0] and "old.csv" not in report()
    page.click("#upload-note button")
    page.click("#files button")
    page.locator("#files button").wait_for(state="detached")
    assert "Far more events" not in report()

    page.select_option("#upload [name=kind]", "stages")
    page.fill("[name=offset]", "-5")
    page.select_option("[name=dates]", "day first")
    load(write(tmp_path / "table.csv", ["stage", "start"], ["2", "04/03/2026 04:00"]))
    page.locator("#upload-note .success", has_text="1 stage, from 2026-03-04 09:00 UTC").wait_for()
    page.locator("#stages tr", has_text="2").get_by_title("Remove this stage's mark").wait_for()
    assert [row.split("\t")[1] for row in page.locator("#stages tr").all_inner_texts()] == ["40", "40"]

    site = page.input_value("#site")
    room.post("/page/stage", {"site": site, "name": "Stage 2", "start": "2026-03-04T08:00:00Z"})
    assert room.get(f"/page/study?site={site}")["parts"][1]["start"] == "2026-03-04T08:00:00.000000Z"
    room.post("/page/stage", {"site": site, "name": "02", "start": None})
    assert room.get(f"/page/study?site={site}")["files"] == []


@pytest.fixture(scope="module")
def tablet(browser, room):
    with page_in(browser, room, *PORTRAIT.values(), has_touch=True, is_mobile=True) as page:
        shows(page, 80)
        yield page


def test_a_finger_opens_an_event_and_drags_the_map(tablet):
    tablet.tap("[value=views]")
    tablet.locator("#list .row").nth(1).focus()
    tablet.locator("#map").evaluate("(map) => map.scrollIntoView({ block: 'center' })")
    ring = wait(tablet, tablet.locator("#map .ring").bounding_box)
    tablet.touchscreen.tap(ring["x"] + 11, ring["y"] + 11)
    tablet.tap("#close")
    west_m = tablet.evaluate("map._fullLayout.xaxis.range[0]")
    swipe(tablet, "#map", -120, 10)
    wait(tablet, lambda: tablet.evaluate("map.layout.xaxis.range[0]") > west_m + 1)
    assert not tablet.is_visible("#review")


@pytest.mark.parametrize("size", [PORTRAIT, {"width": 1180, "height": 820}], ids=["portrait", "landscape"])
def test_on_a_tablet_the_headings_are_clear_and_a_swipe_over_a_plot_scrolls(tablet, size):
    tablet.set_viewport_size(size)
    tablet.tap("[value=growth]")
    for plot in ("moment", "distance", "distribution"):
        wait(tablet, lambda plot=plot: tablet.evaluate(CLEAR_HEADING, plot))
    tablet.locator("#history").evaluate("(plot) => plot.scrollIntoView({ block: 'center' })")
    before = tablet.evaluate("scrollY")
    swipe(tablet, "#history", 5, 150)
    wait(tablet, lambda: tablet.evaluate("scrollY") < before - 40)
    assert tablet.evaluate("document.documentElement.scrollWidth") <= size["width"]


def test_a_filter_keeps_the_camera_that_a_finger_has_turned(tablet):
    tablet.tap("[value=space]")
    first = wait(tablet, lambda: tablet.evaluate(CAMERA))
    swipe(tablet, "#cube", 150, 0)
    wait(tablet, lambda: tablet.evaluate("cube.layout.scene.camera.eye") != pytest.approx(first, abs=0.1))
    turned = tablet.evaluate(CAMERA)
    tablet.select_option("#stage-filter", "1")
    tablet.locator("#csv[href*='stage=1']").wait_for()
    assert len(drawn(tablet, "cube", "events")) == 40
    assert tablet.evaluate(CAMERA) == pytest.approx(turned, abs=0.02)
    assert turned["z"] == pytest.approx(first["z"], abs=0.02)  # a level swipe does not tilt it
    tablet.tap("button[type=reset]")
    shows(tablet, 80)
