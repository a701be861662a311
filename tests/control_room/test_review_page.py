"""Review in the browser, with a real box whose largest event holds amber."""

import json
from types import SimpleNamespace

import pytest

from tests.support.network import Mosquitto, Subscriber, until, validate
from tests.support.rig import PatientRig
from tests.support.room import control_room, page_in, wait


@pytest.fixture(scope="module")
def job(stage, tmp_path_factory):
    """Each test has an event to itself."""
    folder, by_size = tmp_path_factory.mktemp("review"), sorted(stage.rows, key=lambda row: -row["mw"])
    site = stage.site.with_name("amber.toml")
    amber_mw = (by_size[0]["mw"] + by_size[1]["mw"]) / 2
    site.write_text(f"{stage.site.read_text()}\n[traffic_light]\namber_mw = {amber_mw}\n")
    with Mosquitto(folder / "broker") as broker, Subscriber(broker) as subscriber:
        rig = PatientRig(folder, site, broker.url)
        with control_room(folder, broker.url) as room, rig.box():
            rig.play(stage.recording)
            until(lambda: len(room.get("/api/events")) == len(subscriber.ids()) == 6)
            until(lambda: room.get("/api/boxes")[0]["alert"]["light"] == "amber")
            yield SimpleNamespace(room=room, rig=rig, subscriber=subscriber, ids=[row["event_id"] for row in by_size])


@pytest.fixture
def page(browser, job):
    with page_in(browser, job.room, 1280, 720) as page:
        yield page


def open_event(page, job, event_id, analyst):
    page.goto(f"{job.room.url}/#site=simulated&box=box-1&event_id={event_id}")
    page.locator(".pick").first.wait_for()
    page.fill("#analyst", analyst)
    page.focus("#gather")


def versions(job, event_id):
    return list(
        {row["revision"]: row for row in job.subscriber.payloads("event") if row["event_id"] == event_id}.values()
    )


def reject_elsewhere(job, event_id):
    body = {"site": "simulated", "box": "box-1", "event_id": event_id, "analyst": "Ann", "accepted": False, "picks": []}
    assert job.room.post("/page/review", body)["settled"]


def test_rejecting_the_event_that_holds_amber_and_taking_it_back(job, page):
    open_event(page, job, event_id := job.ids[0], "")
    page.keyboard.press("r")
    page.locator("#review-note", has_text="Give your name").wait_for()
    page.fill("#analyst", "Ann")
    page.press("#gather", "r")
    page.locator("#question[open]", has_text="holds the AMBER light of box-1").wait_for()
    for key in ("r", "Enter"):
        page.keyboard.press(key)
    page.locator("#question").wait_for(state="hidden")
    assert job.room.get(f"/page/event?site=simulated&box=box-1&event_id={event_id}")["rejected"] is False

    page.press("#gather", "r")
    page.click("#yes")
    page.locator("#light:not(.amber)").wait_for()
    page.locator("#outcome .success", has_text="is rejected").wait_for()
    page.click("#outcome button:has-text('Close')")
    page.click("#rejected")
    page.locator("#shown", has_text="rejected)").wait_for()
    assert event_id in [row["event_id"] for row in job.room.table("/" + wait(page, lambda: rejected_csv(page)))]
    page.click("#list-head [value=size]")
    page.locator("#list .row", has_text="rejected by Ann").first.click()
    page.locator("#standing", has_text="rejected by Ann").wait_for()
    page.fill("#analyst", "Ben")
    page.click("#undo")
    page.locator("#light.amber").wait_for()
    page.click("[value=health]")
    for line in ("rejected by Ann, while it held the amber light", "restored by Ben"):
        page.locator("#log p", has_text=event_id).filter(has_text=line).wait_for()

    until(lambda: versions(job, event_id)[-1].get("review", {}).get("undo"))
    automatic, rejected, restored = versions(job, event_id)[-3:]
    validate(restored, "event")
    assert {key for key in restored if restored[key] != automatic.get(key)} == {"revision", "sequence", "review"}
    assert (rejected["review"]["by"], restored["review"]["by"]) == (["Ann"], ["Ben"])
    assert f"event {event_id} is rejected by 'Ann'" in job.rig.log.read_text()


def rejected_csv(page):
    return "kind=rejected" in (address := page.get_attribute("#csv", "href")) and address


def test_an_open_panel_follows_a_rejection_and_a_second_analyst_can_accept(job, page):
    open_event(page, job, event_id := job.ids[-1], "Ben")
    reject_elsewhere(job, event_id)
    page.locator("#revisions", has_text="rejected by Ann").wait_for()
    page.locator("#undo").wait_for()
    page.click("#accept")
    page.locator("#outcome .success", has_text="is accepted").wait_for()
    until(lambda: versions(job, event_id)[-1].get("review", {}).get("by") == ["Ben"])
    assert "rejected" not in versions(job, event_id)[-1]["flags"]


def test_edited_picks_outlast_esc_and_a_new_revision(job, page):
    open_event(page, job, event_id := job.ids[-2], "Ben")
    page.keyboard.press("Escape")
    page.locator("#review").wait_for(state="hidden")
    open_event(page, job, event_id, "Ben")
    count = page.locator(".pick").count()
    page.keyboard.press("Delete")
    for leave in (lambda: page.press("#gather", "Escape"), lambda: page.click("#close")):
        leave()
        page.locator("#question[open]", has_text="edited picks").wait_for()
        page.keyboard.press("Escape")
        page.locator("#question").wait_for(state="hidden")
    reject_elsewhere(job, event_id)
    page.locator("#standing", has_text="Your edited picks are kept").wait_for()
    assert page.locator(".pick").count() == count - 1
    page.click("#accept")
    page.locator("#question[open]", has_text="rejected since you opened it").wait_for()
    page.click("#no")
    page.click("#close")
    page.click("#yes")
    page.locator("#review").wait_for(state="hidden")


def test_the_undo_beside_the_result(job, page):
    open_event(page, job, event_id := job.ids[-3], "Ann")
    page.keyboard.press("r")
    page.locator("#undo-last").wait_for()
    until(lambda: "rejected" in versions(job, event_id)[-1]["flags"])
    page.click("#undo-last")
    until(lambda: "rejected" not in versions(job, event_id)[-1]["flags"])


def test_the_box_takes_the_decision_of_an_earlier_control_room(job):
    decision = {"accepted": False, "analysts": 2, "picks": [], "event_id": job.ids[2], "review_id": "511bc95ba5fcae2d"}
    job.subscriber.client.publish(f"{job.rig.topic}/revise", json.dumps(decision), 1)
    until(lambda: "rejected" in versions(job, job.ids[2])[-1]["flags"])
