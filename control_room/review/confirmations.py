"""What an analyst must confirm before a review counts."""

import json

from pydantic import ValidationError

from control_room.fleet.store import Fleet, Key
from control_room.review.decisions import outcome
from edge.catalogue.rows import Row
from edge.site.settings import TrafficLight

_UNCERTAIN_MAGNITUDE_FLAGS = {"clipped", "lower_bound"}


def held_light(key: Key, alert: Row) -> str | None:
    """The light of the box's `alert`, if it names this event as its cause."""
    return alert["light"] if alert.get("event_id") == key.event_id and alert["light"] != "green" else None


def _could_hold(event: Row, thresholds: Row) -> bool:
    """An alert names one cause, but several events may hold its light. If that is uncertain, an event could."""
    try:
        rules = TrafficLight.model_validate(thresholds)
    except ValidationError:
        return True
    limits = {"mw": rules.mw_limits, "ml": rules.ml_limits, "pgv_m_s": rules.pgv_limits_m_s}
    if any(event[name] is not None and event[name] >= limit for name, its in limits.items() for limit in its):
        return True
    return any(limits.values()) and (event["mw"] is None or not _UNCERTAIN_MAGNITUDE_FLAGS.isdisjoint(event["flags"]))


def _of_the_light(fleet: Fleet, key: Key, event: Row, alert: Row, accepted: bool) -> str | None:
    if alert["light"] == "green" or "rejected" in event["flags"]:
        return None
    effect = "The box will compute its magnitude again from your picks, which" if accepted else "Rejecting it"
    if light := held_light(key, alert):
        return f"This event holds the {light.upper()} light of {key.box}. {effect} can turn the light green."
    stored = fleet.query("SELECT thresholds FROM boxes WHERE site = ? AND box = ?", key.site, key.box)
    if _could_hold(event, json.loads(stored[0][0]) if stored else {}):
        return f"This event may be large enough to hold the light of {key.box}. {effect} can turn the light green."
    return None


def confirmations(fleet: Fleet, key: Key, alert: Row, accepted: bool, seen_revision: int | None) -> list[str]:
    """Sentences on what a review would change that its analyst may not know of.

    Args:
        fleet: the control room's catalogue.
        key: names the event.
        alert: the box's light.
        accepted: whether the review accepts the event.
        seen_revision: the version of the event that the analyst worked on.
    """
    event = fleet.versions(key)[-1]
    found = [_of_the_light(fleet, key, event, alert, accepted)]
    if decision := fleet.pending_decision(key):
        found.append(f"It has been {outcome(decision)}, and the box has not answered yet. Yours would replace that.")
    if seen_revision is not None and seen_revision != event["revision"]:
        how = "rejected" if "rejected" in event["flags"] else "revised"
        found.append(f"It has been {how} since you opened it, as revision {event['revision']}.")
    return [warning for warning in found if warning]
