"""Sending operators' commands. One counts as done only when its box has said so."""

import json
import math
import threading
import time
from dataclasses import dataclass, field

from control_room.fleet.audit_log import log_line
from control_room.fleet.store import Fleet
from edge.catalogue.rows import Row
from edge.service.mqtt.connection import Connection
from edge.service.mqtt.topics import box_topic
from edge.service.operator.commands import (
    Announce,
    Command,
    End,
    Restore,
    blank_action,
    parse_command,
    request_in_words,
)
from firmware_bridge.errors import FracboxError
from firmware_bridge.frames import iso

PATIENCE_S = 15.0  # for a box's answer
_REPEAT_S = 2.0
_ACL_FIX = "the broker's access list needs the lines for the topics operator and action from deploy/mosquitto.acl"


@dataclass
class _Pending:
    """A command that its box has not answered."""

    site: str
    box: str
    command: Command
    sent_at: float = -math.inf  # monotonic
    broker_refusal: str | None = None
    answer: Row | None = None
    has_news: threading.Event = field(default_factory=threading.Event)  # an answer, or the broker's refusal

    @property
    def name(self) -> tuple[str, str, str]:
        return self.site, self.box, self.command.command_id

    @property
    def request(self) -> str:
        return request_in_words(blank_action(self.command))

    def take_outcome(self, refusal: str | None) -> None:
        """The broker's."""
        self.broker_refusal = refusal
        if refusal:
            self.has_news.set()


def _await_answer(pending: _Pending) -> str:
    """Returns why no answer has come, if none has."""
    pending.has_news.wait(PATIENCE_S)
    if pending.broker_refusal:
        return f"the broker refused the command ({pending.broker_refusal}); {_ACL_FIX}"
    return f"the box has not answered in {PATIENCE_S:g} s; either its link is slow, or {_ACL_FIX}"


def _is_cautious(command: Command) -> bool:
    """Whether it can only make the light more severe, so that it is right however late it arrives."""
    return isinstance(command, Restore | End)


def _why_unreachable(shown: Row) -> str | None:
    """Why a box cannot take a command now, from its status and alert as the listener gives them."""
    if shown["status"]["state"] == "offline":
        return "the box is offline, or the control room has lost the broker"
    alert = shown["alert"]
    if alert.get("thresholds") and alert["planned_work"] is None:
        return "the box runs a release that takes no commands from operators; update it"
    return None


class CommandSender:
    """Safe across threads.

    A dismissal or an announcement is given up if no answer comes soon, since it must not take effect when nobody
    expects it. Their undoing is kept, also across a restart, and repeated until the box answers.
    """

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        stored = fleet.query("SELECT site, box, command FROM commands ORDER BY rowid")
        waiting = [_Pending(site, box, parse_command(json.loads(command))) for site, box, command in stored]
        self._pending = {pending.name: pending for pending in waiting}

    def submit(self, shown: Row, command: Command) -> Row:
        """Send a command, and wait for the box's answer.

        Args:
            shown: the box's names, status and alert, as the listener gives them.
            command: for that box.

        Returns:
            The answer. If a command goes on waiting for one, only the key `waiting`, which says why.

        Raises:
            FracboxError: if the box has refused it, or it has been given up.
        """
        pending = _Pending(shown["site"], shown["box"], command)
        why_unreachable = _why_unreachable(shown)
        if _is_cautious(command):
            self._fleet.query("INSERT INTO commands VALUES (?, ?, ?, ?)", *pending.name, command.model_dump_json())
        if _is_cautious(command) or not why_unreachable:
            self._pending[pending.name] = pending
        failure = why_unreachable or _await_answer(pending)
        if pending.answer and pending.answer["refusal"]:
            raise FracboxError(f"the box refused, as {pending.answer['refusal']}")
        if pending.answer:
            return pending.answer

        if _is_cautious(command):
            self._log(pending, f"{pending.request}; {failure}; it is sent again until the box answers")
            return {"waiting": failure}
        self._pending.pop(pending.name, None)
        self._log(pending, f"{pending.request}; this was given up, as {failure}")
        raise FracboxError(failure)

    def send(self, connection: Connection) -> None:
        """On the connection's thread: publish the commands that are new, or due to be repeated."""
        for pending in self._pending.copy().values():
            if time.monotonic() - pending.sent_at < _REPEAT_S:
                continue
            pending.sent_at = time.monotonic()
            payload = pending.command.model_dump(mode="json")
            if isinstance(pending.command, Announce):
                payload["time"] = iso(time.time_ns())
            topic = f"{box_topic(pending.site, pending.box)}/operator"
            connection.publish(topic, json.dumps(payload), pending.take_outcome)

    def take_answer(self, action: Row) -> None:
        """Stop sending the command that a payload of the action topic answers, if there is one."""
        name = action["site"], action["box"], action["command_id"]
        if pending := self._pending.pop(name, None):
            pending.answer = action
            pending.has_news.set()
            self._fleet.query("DELETE FROM commands WHERE site = ? AND box = ? AND command_id = ?", *name)

    def notices(self, boxes: list[Row]) -> list[str]:
        """A sentence on each undoing that one of these boxes has not confirmed."""
        names = {(shown["site"], shown["box"]) for shown in boxes}
        return [
            f"{pending.site} / {pending.box} has not answered yet: {pending.request}"
            for pending in self._pending.copy().values()
            if _is_cautious(pending.command) and (pending.site, pending.box) in names
        ]

    def _log(self, pending: _Pending, text: str) -> None:
        self._fleet.query(*log_line(pending.site, pending.box, "operator", None, text))
