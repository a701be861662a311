"""From reviews to the verdicts that wait for a box. Each verdict ends a round, and a later review starts the next."""

import json
import logging
import uuid

from control_room.fleet.ledger import log_line
from control_room.fleet.store import Fleet, Key
from control_room.review.consensus import consensus
from edge.catalogue.rows import Row
from firmware_bridge.errors import FracboxError

log = logging.getLogger("fracbox")
_OF_EVENT = "site = ? AND box = ? AND event_id = ?"
_USUAL_SIGMA_S, _LARGEST_SIGMA_S = 0.001, 10.0  # of a pick that states no error; and the most that a box takes


def outcome(verdict: Row) -> str:
    """A verdict in words, such as "rejected by A and B"."""
    done = "restored" if verdict["undo"] else "accepted" if verdict["accepted"] else "rejected"
    return f"{done} by {' and '.join(verdict['by']) or 'an analyst'}"


def open_reviews(fleet: Fleet, key: Key) -> dict[str, Row]:
    """Those of the present round, by analyst."""
    rows = fleet.query(f"SELECT analyst, review FROM reviews WHERE {_OF_EVENT} AND NOT settled ORDER BY rowid", *key)
    return {analyst: json.loads(review) for analyst, review in rows}


def _settle(fleet: Fleet, key: Key, verdict: Row, held: str | None) -> None:
    """Queue a verdict for the box in place of any that waits, and log it. `held` is the light that the event holds."""
    verdict = verdict | {"event_id": key.event_id, "review_id": uuid.uuid4().hex}
    fleet.query("INSERT OR REPLACE INTO verdicts VALUES (?, ?, ?, ?)", *key, json.dumps(verdict))
    fleet.query(f"UPDATE reviews SET settled = 1 WHERE {_OF_EVENT}", *key)
    mw = fleet.versions(key)[-1]["mw"]
    size = "" if mw is None else f" (Mw {mw:.2f})"
    text = f"event {key.event_id}{size} {outcome(verdict)}" + (f", while it held the {held} light" if held else "")
    fleet.query(*log_line(key.site, key.box, "review", key.event_id, text))
    log.info("%s", " ".join(f"{key.site}/{key.box}: {text}".split()))


def submit(fleet: Fleet, key: Key, analyst: str, review: Row, quorum: int, held: str | None = None) -> Row:
    """Keep an analyst's review in place of their last, and queue the verdict for the box if there is one now.

    `held` is the light that the event holds, for the log. Returns how many reviews there are, how many are needed,
    whether they have settled the event, and if so whether it is accepted.
    """
    with fleet.transaction():
        fleet.query("INSERT OR REPLACE INTO reviews VALUES (?, ?, ?, ?, ?, 0)", *key, analyst, json.dumps(review))
        reviews = open_reviews(fleet, key) if quorum > 1 else {analyst: review}
        if verdict := consensus(list(reviews.values()), quorum):
            majority = [name for name, its in reviews.items() if its["accepted"] == verdict["accepted"]]
            _settle(fleet, key, verdict | {"by": majority, "undo": False}, held)
        fleet.changes[key.site] += 1
    needed = len(reviews) if verdict else max(quorum, len(reviews) + 1)
    accepted = verdict["accepted"] if verdict else None
    return {"reviews": len(reviews), "needed": needed, "settled": verdict is not None, "accepted": accepted}


def is_rejected(fleet: Fleet, key: Key) -> bool:
    """Whether an event is rejected, or will be once its box has answered."""
    verdict = fleet.pending_verdict(key)
    return not verdict["accepted"] if verdict else "rejected" in fleet.versions(key)[-1]["flags"]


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
