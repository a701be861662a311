"""The page as a frac engineer uses it."""

import json
import time

import numpy as np
import pytest

from firmware_bridge.frames import NS, iso
from tests.support.commands import read_csv
from tests.support.job import NASTY, PUMP_HEADER, START, pump_rows, write, write_job
from tests.support.network import until, validate
from tests.support.room import Boxes, control_room, drawn, page_in, shows, wait


def test_a_finished_catalogue_with_its_well_and_pumps(browser, tmp_path):
    options, events = write_job(tmp_path), read_csv(tmp_path / "events.csv")
    before = sorted(tmp_path.iterdir())
    with (
        control_room(tmp_path, None, "--catalogue", tmp_path, *options) as room,
        page_in(browser, room, timezone_id="America/Denver") as page,
    ):
        page.locator("#count", has_text="300").wait_for()
        assert "NOT LIVE" in page.inner_text("#light") and page.locator("#stages tr").count() == 2
        # The well runs north, so the perforations are spread along it and not across.
        assert sorted(drawn(page, "along", "perforations")) == pytest.approx([-60, -40, 40, 60], abs=0.2)
        assert drawn(page, "across", "perforations") == pytest.approx([0] * 4, abs=0.2) and drawn(page, "map", "well")
        assert page.locator("#along .annotation-text").all_text_contents() == ["1", "2"]
        assert max(drawn(page, "map", "outside")) < 500 and "1 further off" in page.text_content("#map")
        assert max(filter(None, drawn(page, "history", "rate", "y"))) == pytest.approx(7.95, abs=0.01)
        assert min(drawn(page, "history", "pressure")) == "2026-03-04 06:00:00.000"

        page.select_option("#units", "ft")
        page.select_option("#zone", "local")
        wait(page, lambda: min(drawn(page, "history", "pressure"), default=None) == "2026-03-03 23:00:00.000")
        wait(page, lambda: drawn(page, "along", "perforations", "y")[0] == pytest.approx(2000 / 0.3048))
        assert max(filter(None, drawn(page, "history", "rate", "y"))) == pytest.approx(50, abs=0.01)

        page.click("#stages button:has-text('2')")
        page.fill("[name=least]", "-1.7")
        page.fill("[name=confidence]", "0.8")
        shows(page, sum(float(row["mw"]) >= -1.7 and float(row["confidence"]) >= 0.8 for row in events[150:]))
        page.click("[value=growth]")
        page.locator("#distribution", has_text="Stage 2: b 1.").wait_for()
        volume, moment = page.evaluate("[moment.data[0].x.at(-1), moment.data[0].y.at(-1)]")
        assert (volume, moment) == pytest.approx(
            (2492, sum(10 ** (1.5 * float(row["mw"]) + 3.1) for row in events[150:])), rel=1e-3
        )
        assert 400 < page.evaluate("Math.max(...distance.data[0].y)") < 550
        with page.expect_popup() as opened:
            page.click("#report")
        report, row = opened.value, page.locator("#stages tr").nth(1).inner_text().split("\t")
        assert report.inner_text("section h2").startswith("Stage 2") and report.locator("section").count() == 2
        assert all(figure in report.inner_text("section dl") for figure in row[3:6])
        report.close()

        page.click("button[type=reset]")
        page.locator("[name=to]").fill("500")
        shows(page, 150)
        page.click("[value=space]")
        wait(page, lambda: len(drawn(page, "cube", "events", "z")) == 150 and drawn(page, "cube", "well"))
        page.click("[value=views]")
        page.click("#play")
        shows(page, 300)
        page.click("#outside")
        shows(page, 1)
        wait(page, lambda: drawn(page, "map", "outside") == pytest.approx([4000 / 0.3048]))

        page.click("button[type=reset]")
        shows(page, 300)
        page.click("#list-head [value=size]")
        assert "outside" in page.locator("#list .row").first.inner_text()
        page.locator("#list .row").nth(1).hover()
        ring = page.locator("#map .ring").bounding_box()
        page.mouse.click(ring["x"] + 11, ring["y"] + 11, delay=200)
        second = sorted(events, key=lambda row: -float(row["mw"]))[1]
        page.locator("#position", has_text=f"{float(second['depth_m']) / 0.3048:.0f} ft ± 20 ft").wait_for()
        assert page.url.endswith(f"event_id={second['event_id']}") and not page.locator("#accept").is_visible()
        page.goto("about:blank")
        page.goto(f"{room.url}/#site={tmp_path.name}&box=catalogue&event_id={NASTY}")
        page.locator("#position", has_text=NASTY).wait_for()
    assert sorted(tmp_path.iterdir()) == sorted([*before, tmp_path / "room.log"])


def test_alarms_pumps_health_and_strong_motion_on_a_tablet(browser, mosquitto, tmp_path):
    now_ns, topic = time.time_ns(), "fracbox/v1/pad/box"
    health = {"detectable_mw": -2.1, "noise_m_s": {"A": 1e-8, "B": 1e-8, NASTY: 1e-7}}
    motion = {
        "sequence": 1,
        "motion_id": "m",
        "time": iso(now_ns),
        "end": iso(now_ns + NS),
        "state": "unexplained",
        "pgv_m_s": 0.002,
    }
    with (
        Boxes(mosquitto) as box,
        control_room(tmp_path, mosquitto.url) as room,
        page_in(browser, room, 820, 1180, has_touch=True, is_mobile=True) as page,
    ):
        box.speak("green", status=health)
        page.locator("#light.green", has_text="● GREEN").wait_for()
        assert "detects Mw −2.1" in page.inner_text("#boxes") and page.locator(".alarm").count() == 0
        box.client.publish(f"{topic}/motion", json.dumps(motion), 1)
        for second in range(5):
            validate(sample := {"time": iso(now_ns + second * NS), "rate_m3_min": 12, "stage": NASTY}, "pump")
            box.client.publish("fracbox/v1/pad/van/pump", json.dumps(sample), 1)
        page.tap("#motions")
        page.locator("#position", has_text="2.0 mm/s").wait_for()

        box.speak("red", status=health)
        page.locator("#review-alarm", has_text="RED alarm").wait_for()
        page.tap("#close")
        box.speak("green", status=health)
        page.locator("#light.green").wait_for()
        received = len(page.evaluate("tones"))
        wait(page, lambda: len(page.evaluate("tones")) > received)
        page.fill(".alarm.red input", NASTY)
        page.tap(".alarm.red button")
        page.locator(".alarm").wait_for(state="detached")
        received = page.evaluate("tones")
        page.tap("[value=health]")
        page.locator("#log", has_text=f"acknowledged by {NASTY}").wait_for()
        wait(page, lambda: drawn(page, "noise", "noise", "z"))
        assert np.array(drawn(page, "noise", "noise", "z"))[:, 0] == pytest.approx([0, 0, 20])
        assert set(drawn(page, "noise", "detectable", "y")) == {-2.1}

        page.locator("#stages", has_text=NASTY).wait_for()
        wait(page, lambda: drawn(page, "history", "rate", "y") == [12] * 5)
        assert "strong motion with no event" in page.inner_text("#list") and len(room.get("/api/boxes")) == 1
        page.tap("#loading summary")
        page.set_input_files("[name=files]", write(tmp_path / "stage 7.csv", PUMP_HEADER, *pump_rows(START)))
        page.tap("#upload button")
        page.locator("#upload-note", has_text="Not loaded: stage 7.csv: its date").wait_for()
        page.select_option("[name=dates]", "month first")
        page.tap("#upload button")
        page.locator("#stages tr").nth(1).wait_for()
        page.select_option("#upload [name=kind]", "stages")
        page.set_input_files("[name=files]", write(tmp_path / "t.csv", ["stage", "start"], ["8", "2026-03-05 00:00"]))
        page.tap("#upload button")
        page.locator("#stages tr").nth(2).wait_for()

        assert page.evaluate("tones") == received and page.locator("img").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= 820
        for kind, light, status in (
            ("amber", "amber", None),
            ("unknown", "unknown", None),
            ("silent", "unknown", {"state": "offline"}),
        ):
            box.speak(light, status=status)
            page.locator(f".alarm.{kind}").wait_for()
        wait(page, lambda: 660 in page.evaluate("tones"))
        until(lambda: "&lt;img" in (text := room.request("/page/report?site=pad")[1]) and "Red</span> for" in text)
