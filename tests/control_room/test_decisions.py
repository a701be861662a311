"""Decisions on their way to a box. The box is a stand-in here, and answers as those of earlier releases do."""

import json

import pytest

from control_room.fleet.store import Fleet, Key
from control_room.review.decisions import submit
from edge.service.revisions import ReviewDecision
from tests.support.network import until

PICKS = [{"station": name, "phase": "P", "time": "2026-03-04T06:20:00.100000Z", "sigma_s": 0.001} for name in "ABCD"]


class Site:
    """One site of a shared control room, with one box."""

    def __init__(self, name, room, boxes):
        self.name, self.room, self.boxes, self.box = name, room, boxes, f"{name}/box"

    def light(self, light, **alert):
        self.boxes.speak(light, self.box, **alert)
        mine = {"site": self.name, "box": "box"}
        shown = lambda: [its["alert"] for its in self.room.get("/api/boxes") if mine.items() <= its.items()]  # noqa: E731
        until(lambda: [its for its in shown() if (its["light"], its.get("event_id")) == (light, alert.get("event_id"))])

    def event(self, event_id, revision=0, **more):
        self.boxes.event(event_id, self.box, revision=revision, **{"picks": PICKS} | more)
        rows = lambda: self.room.get(f"/api/events?site={self.name}")  # noqa: E731
        return until(lambda: [row for row in rows() if (row["event_id"], row["revision"]) == (event_id, revision)])[0]

    def signed(self, event_id, analyst):
        return {"site": self.name, "box": "box", "event_id": event_id, "analyst": analyst}

    def review(self, event_id, analyst, accepted, **more):
        return self.room.post(
            "/page/review", self.signed(event_id, analyst) | {"accepted": accepted, "picks": PICKS} | more
        )

    def decision(self, event_id, **wanted):
        def sent():
            messages = [its for its in list(self.boxes.messages) if its.topic.endswith(f"/{self.box}/revise")]
            return [json.loads(message.payload) for message in messages]

        return until(lambda: [its for its in sent() if (wanted | {"event_id": event_id}).items() <= its.items()])[-1]

    def answer(self, decision, revision, flags, fault=None):
        review = {"id": decision["review_id"], "analysts": decision["analysts"], "fault": fault}
        return self.event(decision["event_id"], revision, flags=flags, review=review)

    def queue(self):
        return self.room.get(f"/page/queue?site={self.name}&analyst=Ann")

    def log(self):
        return [row["text"] for row in self.room.table(f"/api/log.csv?site={self.name}") if row["kind"] == "review"]


@pytest.fixture
def site(stand_ins, tmp_path):
    site = Site(tmp_path.name, *stand_ins)
    site.light("green", thresholds={"amber_mw": 0.5, "amber_pgv_m_s": 0.01})
    return site


def test_the_answer_to_one_rejection_does_not_take_another_away(site):
    for event_id in "ab":
        site.event(event_id)
        assert site.review(event_id, "Ann", False)["settled"]
    first, second = site.decision("a"), site.decision("b")
    assert first["review_id"] != second["review_id"]
    assert site.answer(first, 1, ["rejected", "reviewed"])["review"]["by"] == ["Ann"]
    site.answer(second | {"event_id": "c"}, 1, [])  # earlier releases gave many decisions one id
    assert site.queue()["pending"] == [["box", "b"]]
    assert site.log() == ["event a (Mw -1.00) rejected by Ann", "event b (Mw -1.00) rejected by Ann"]


@pytest.mark.parametrize(
    ("event", "accepted", "said"),
    [
        ({"event_id": "cause"}, False, "holds the AMBER light of box. Rejecting it"),
        ({"event_id": "cause"}, True, "holds the AMBER light of box. The box will compute its magnitude again"),
        ({"event_id": "earlier", "mw": 0.5}, False, "may be large enough"),
        ({"event_id": "shaking", "pgv_m_s": 0.02}, False, "may be large enough"),
        ({"event_id": "clipped", "flags": ["clipped"]}, False, "may be large enough"),
        ({"event_id": "small", "mw": 0.4}, False, None),
    ],
)
def test_a_review_that_can_change_the_light_must_be_confirmed(site, event, accepted, said):
    site.light("amber", event_id="cause")
    site.event(**event)
    answer = site.review(event["event_id"], "Ann", accepted, confirmed=["something else"])
    if said:
        assert said in answer["confirm"][0] and site.queue()["pending"] == [] and site.log() == []
        answer = site.review(event["event_id"], "Ann", accepted, confirmed=answer["confirm"])
    assert answer["settled"]
    assert site.log()[0].endswith("by Ann, while it held the amber light") == (event["event_id"] == "cause")


def test_a_second_analyst_overrules_the_first_but_not_unknowingly(site):
    site.event("a")
    site.review("a", "Ann", False)
    assert "rejected by Ann, and the box has not answered" in site.review("a", "Ben", True, revision=0)["confirm"][0]
    site.answer(site.decision("a"), 1, ["rejected", "reviewed"])
    assert "rejected since you opened it" in site.review("a", "Ben", True, revision=0)["confirm"][0]
    assert site.review("a", "Ben", True, revision=1)["accepted"]
    assert site.decision("a", accepted=True, by=["Ben"])["picks"] == PICKS


def test_an_undo_is_an_acceptance_to_an_older_box_and_its_failure_is_told(site):
    site.event(
        "a", picks=[pick | {"sigma_s": sigma_s} for pick, sigma_s in zip(PICKS, (None, 0, 99, 0.002), strict=True)]
    )
    assert site.room.request("/page/undo", site.signed("a", "Ben"))[0] == 409
    site.review("a", "Ann", False)
    site.room.post("/page/undo", site.signed("a", "Ben"))
    decision = site.decision("a", undo=True)
    assert decision["accepted"] and len(ReviewDecision.model_validate(decision).picks) == 4
    site.answer(decision, 1, ["rejected", "reviewed"], fault="no waveforms")
    assert site.log()[1:] == [
        "event a (Mw -1.00) restored by Ben",
        "the box could not relocate event a, and left it as it was: no waveforms",
    ]
    assert site.queue()["waiting"] == 1


def test_each_decision_of_several_analysts_ends_a_round(tmp_path):
    fleet, key = Fleet(tmp_path), Key("pad", "box", "a")
    fleet.add(key._asdict() | {"catalogue": "", "sequence": 1, "revision": 0, "mw": None, "picks": []})
    answers = [
        submit(fleet, key, analyst, {"accepted": accepted, "picks": PICKS}, 2)
        for analyst, accepted in (("Ann", False), ("Ben", True), ("Cal", False), ("Dee", True))
    ]
    assert [(its["reviews"], its["needed"], its["accepted"]) for its in answers] == [
        *((1, 2, None), (2, 3, None), (3, 3, False), (1, 2, None))
    ]
    assert fleet.pending_decision(key)["by"] == ["Ann", "Cal"]
    fleet.close()
