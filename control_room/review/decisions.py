"""From reviews to the decisions that wait for a box. Each decision ends a round, and a later review starts the next."""

import json
import logging
import uuid

from control_room.fleet.audit_log import log_line
from control_room.fleet.store import Fleet, Key
from control_room.review.consensus import consensus
from edge.catalogue.rows import Row
from firmware_bridge.errors import FracboxError

log = logging.getLogger("fracbox")
_OF_EVENT = "site = ? AND box = ? AND event_id = ?"
_USUAL_SIGMA_S = 0.001  # of a pick that states no error
_LARGEST_SIGMA_S = 10.0  # the most that a box takes


def outcome(decision: Row) -> str:
    """A decision in words, such as "rejected by A and B"."""
    done = "restored" if decision["undo"] else "accepted" if decision["accepted"] else "rejected"
    return f"{done} by {' and '.join(decision['by']) or 'an analyst'}"


def open_reviews(fleet: Fleet, key: Key) -> dict[str, Row]:
    """Those of the present round, by analyst."""
    rows = fleet.query(f"SELECT analyst, review FROM reviews WHERE {_OF_EVENT} AND NOT settled ORDER BY rowid", *key)
    return {analyst: json.loads(review) for analyst, review in rows}


def _settle(fleet: Fleet, key: Key, decision: Row, held: str | None) -> None:
    """Queue a decision for the box in place of any that waits, and log it. `held` is the light that the event holds."""
    decision = decision | {"event_id": key.event_id, "review_id": uuid.uuid4().hex}
    fleet.query("INSERT OR REPLACE INTO verdicts VALUES (?, ?, ?, ?)", *key, json.dumps(decision))
    fleet.query(f"UPDATE reviews SET settled = 1 WHERE {_OF_EVENT}", *key)
    mw = fleet.versions(key)[-1]["mw"]
    size = "" if mw is None else f" (Mw {mw:.2f})"
    text = f"event {key.event_id}{size} {outcome(decision)}" + (f", while it held the {held} light" if held else "")
    fleet.query(*log_line(key.site, key.box, "review", key.event_id, text))
    log.info("%s", " ".join(f"{key.site}/{key.box}: {text}".split()))


def submit(fleet: Fleet, key: Key, analyst: str, review: Row, quorum: int, held: str | None = None) -> Row:
    """Keep an analyst's review in place of their last, and queue the decision for the box if there is one now.

    `held` is the light that the event holds, for the log. Returns how many reviews there are, how many are needed,
    whether they have settled the event, and if so whether it is accepted.
    """
    with fleet.transaction():
        fleet.query("INSERT OR REPLACE INTO reviews VALUES (?, ?, ?, ?, ?, 0)", *key, analyst, json.dumps(review))
        reviews = open_reviews(fleet, key) if quorum > 1 else {analyst: review}
        if decision := consensus(list(reviews.values()), quorum):
            majority = [name for name, its in reviews.items() if its["accepted"] == decision["accepted"]]
            _settle(fleet, key, decision | {"by": majority, "undo": False}, held)
        fleet.changes[key.site] += 1
    needed = len(reviews) if decision else max(quorum, len(reviews) + 1)
    accepted = decision["accepted"] if decision else None
    return {"reviews": len(reviews), "needed": needed, "settled": decision is not None, "accepted": accepted}


def is_rejected(fleet: Fleet, key: Key) -> bool:
    """Whether an event is rejected, or will be once its box has answered."""
    decision = fleet.pending_decision(key)
    return not decision["accepted"] if decision else "rejected" in fleet.versions(key)[-1]["flags"]


def undo_rejection(fleet: Fleet, key: Key, analyst: str) -> None:
    """One analyst is enough, since it can only make the light more cautious. Raises FracboxError if there is none."""
    with fleet.transaction():
        if not is_rejected(fleet, key):
            raise FracboxError("this event is not rejected")
        picks = [
            {name: pick[name] for name in ("station", "phase", "time")}
            | {"sigma_s": min(pick["sigma_s"] or _USUAL_SIGMA_S, _LARGEST_SIGMA_S)}
            for pick in fleet.versions(key)[-1]["picks"]
        ]
        _settle(fleet, key, {"accepted": True, "undo": True, "analysts": 1, "by": [analyst], "picks": picks}, None)
        fleet.changes[key.site] += 1
