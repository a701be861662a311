"""The boxes' answers to operators' commands, whichever client sent those."""

import json
import time

from control_room.fleet.audit_log import log_line
from control_room.fleet.store import Fleet
from edge.catalogue.rows import Row
from edge.service.operator.commands import action_in_words
from firmware_bridge.frames import NS, from_iso, iso

_PROMPT_NS = 60 * NS  # an answer that is older when it arrives is logged with its own time


def add_action(fleet: Fleet, action: Row) -> None:
    """Keep an answer, and log it once, although a catalogue that was rebuilt sends it under a new number."""
    site, box, command_id = name = action["site"], action["box"], action["command_id"]
    with fleet.transaction():
        is_known = fleet.query("SELECT 1 FROM actions WHERE site = ? AND box = ? AND command_id = ?", *name)
        values = site, box, action["catalogue"], action["sequence"], command_id, json.dumps(action)
        fleet.query("INSERT OR IGNORE INTO actions VALUES (?, ?, ?, ?, ?, ?)", *values)
        if is_known:
            return
        text = action_in_words(action)
        if abs(time.time_ns() - from_iso(action["time"])) > _PROMPT_NS:
            text += f" (at {action['time']} by the box's clock)"
        fleet.query(*log_line(site, box, "operator", None, text))


def stored_actions(fleet: Fleet, site: str) -> list[Row]:
    """Each once, in time order."""
    rows = fleet.query("SELECT summary FROM actions WHERE site = ? GROUP BY box, command_id", site)
    return sorted((json.loads(summary) for (summary,) in rows), key=lambda action: action["time"])


def planned_work(fleet: Fleet, shown: Row) -> list[Row]:
    """A box's work that has not ended. If it is offline, that is the work which it may go on with when it is back.

    Args:
        fleet: the control room's catalogue.
        shown: the box's names, status and alert, as the listener gives them.
    """
    if (listed := shown["alert"].get("planned_work")) is not None:
        return list(listed)
    actions = stored_actions(fleet, shown["site"])
    done = [action for action in actions if action["box"] == shown["box"] and not action["refusal"]]
    ended_ids = {action["work_id"] for action in done if action["action"] == "end"}
    announced = [action for action in done if action["action"] == "announce" and action["work_id"] not in ended_ids]
    now = iso(time.time_ns())
    return [action | {"state": "offline"} for action in announced if (action["end"] or now) > now]
