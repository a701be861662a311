"""Carrying out operators' commands. Each gets one answer, which is stored and published on the action topic."""

import logging
import time
from functools import partial

from edge.catalogue.rows import Row
from edge.service.light.rules import velocity_threshold_reached
from edge.service.operator.commands import Announce, Command, Dismiss, Restore, action_in_words, blank_action
from edge.service.operator.planned_work import PlannedWork
from edge.service.processor import Processor
from edge.service.store.catalogue import Catalogue
from edge.service.store.history import History
from firmware_bridge.frames import iso

log = logging.getLogger("fracbox")


class CommandHandler:
    """It works on the broker's thread, so that a command never waits for a search.

    Args:
        processor: gives the motions and the site.
        actions: takes the answers.
        planned_work: takes the announcements.
        history: takes each answer in words.
        labels: the site and the box, which every answer carries.
    """

    def __init__(
        self, processor: Processor, actions: Catalogue, planned_work: PlannedWork, history: History, labels: Row
    ) -> None:
        self.actions = actions
        self._processor = processor
        self._planned_work = planned_work
        self._history = history
        self._labels = labels

    def carry_out(self, command: Command) -> None:
        """Do all that a command asks, or refuse all of it, and store the answer."""
        action = self._labels | blank_action(command) | {"time": iso(time.time_ns())}
        try:
            action |= self._apply(command)
        except ValueError as error:
            action["refusal"] = str(error)
        self.actions.append(action)
        text = action_in_words(action)
        log.warning("%s", text)
        self._history.note_action(self._processor.clock.now_ns(), text)

    def _apply(self, command: Command) -> Row:
        """Returns the keys that the answer gains. Raises ValueError to refuse."""
        motions = self._processor.motions
        if isinstance(command, Dismiss):
            motions.revise(command.motions, partial(self._dismissed, command))
            return {}
        if isinstance(command, Restore):
            changes = {"command_id": command.command_id, "dismissal": None, "planned_work": None}
            motions.revise(command.motions, lambda _: changes)
            return {}
        if isinstance(command, Announce):
            work = self._planned_work.announce(command)
        else:
            work = self._planned_work.end(command.work_id)
        return {key: work[key] for key in ("work_id", "start", "end")}

    def _dismissed(self, command: Dismiss, motion: Row) -> Row:
        """The changes to a motion's newest version. Raises ValueError if it cannot be dismissed."""
        name = f"motion {motion['motion_id']}"
        if motion["state"] == "open":
            raise ValueError(f"the search for the event of {name} has not ended")
        if motion["state"] == "explained":
            raise ValueError(f"an event explains {name}")
        if reached := velocity_threshold_reached(motion["pgv_m_s"], self._processor.site.settings.traffic_light):
            raise ValueError(f"{name} gives {reached.light} ({reached.reason})")
        if motion["revision"] != command.motions[motion["motion_id"]]:
            raise ValueError(f"{name} has changed, and is now at revision {motion['revision']}")
        return {"command_id": command.command_id, "dismissal": {"by": command.by, "reason": command.reason}}
