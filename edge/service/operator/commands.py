"""The payloads of the operator topic, and the box's answers to them in words."""

from typing import Annotated, Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, StringConstraints, TypeAdapter, ValidationError

from edge.catalogue.rows import Row
from edge.service.text import first_names

ACTION_KEY = "command_id"  # of the box's answers
MAX_COMMAND_BYTES = 30_000  # enough for `MOST_MOTIONS`
MOST_MOTIONS = 200  # in one command
LONGEST_WORK_S = 12 * 3600  # one shift, so that no announcement outlasts the crew that knows of it


_Id = Annotated[str, StringConstraints(pattern=r"^[\w.:-]+$", max_length=100)]
_Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=100)]
_Remark = Annotated[str, StringConstraints(strip_whitespace=True, max_length=200)]
_Reason = Annotated[_Remark, StringConstraints(min_length=1)]


class _Command(BaseModel):
    """A key that is not known is refused, since a misspelt `start` would otherwise start the work at once."""

    model_config = ConfigDict(allow_inf_nan=False, extra="forbid")

    command_id: _Id  # the box acts once on each
    by: _Name
    reason: _Remark = ""


class Dismiss(_Command):
    """Unexplained motions are no longer to hold the light at unknown."""

    action: Literal["dismiss"]
    reason: _Reason
    motions: dict[_Id, int] = Field(min_length=1, max_length=MOST_MOTIONS)  # the revision that was seen, by the id


class Restore(_Command):
    """Motions that were dismissed, or came in planned work, are to count again."""

    action: Literal["restore"]
    motions: list[_Id] = Field(min_length=1, max_length=MOST_MOTIONS)


class Announce(_Command):
    """Planned work, in which unexplained motion starts no hold. Its `command_id` becomes its `work_id`."""

    action: Literal["announce"]
    reason: _Reason
    time: AwareDatetime  # by the sender's clock, when this message was sent
    start: AwareDatetime | None = None  # None is when it arrives
    duration_s: float = Field(gt=0, le=LONGEST_WORK_S)


class End(_Command):
    """Planned work is over, or will not take place."""

    action: Literal["end"]
    work_id: _Id


Command = Dismiss | Restore | Announce | End
_ADAPTER = TypeAdapter[Command](Annotated[Command, Field(discriminator="action")])


def parse_command(payload: Row) -> Command:
    """Raises ValueError, which names the first key that is wrong."""
    try:
        return _ADAPTER.validate_python(payload)
    except ValidationError as error:
        first = error.errors()[0]
        key = first["loc"][1] if len(first["loc"]) > 1 else "action"
        raise ValueError(f"{key}: {first['msg']}") from None


def blank_action(command: Command) -> Row:
    """The keys of the action topic that a command gives by itself, as if it were carried out."""
    return command.model_dump(include={"command_id", "action", "by", "reason"}) | {
        "motion_ids": list(command.motions) if isinstance(command, Dismiss | Restore) else [],
        "work_id": command.work_id if isinstance(command, End) else None,
        "start": None,
        "end": None,
        "refusal": None,
    }


def _minute(time: str) -> str:
    """2026-03-14 23:59, from a payload's time."""
    return time[:16].replace("T", " ")


def _subject(action: Row) -> str:
    motion_ids = action["motion_ids"]
    if len(motion_ids) == 1:
        return f"motion {motion_ids[0]}"
    if motion_ids:
        return f"{len(motion_ids)} motions ({first_names(motion_ids)})"
    if action["start"] and action["end"]:
        return f"planned work from {_minute(action['start'])} to {_minute(action['end'])} UTC"
    return "planned work"


def _with_reason(text: str, action: Row) -> str:
    """On one line, whatever the operator has typed."""
    whole = f"{text}: {action['reason']}" if action["reason"] else text
    return " ".join(whole.split())


def request_in_words(action: Row) -> str:
    """What an operator has asked for, from the keys of `blank_action`."""
    return _with_reason(f"{action['by']} asked to {action['action']} {_subject(action)}", action)


def action_in_words(action: Row) -> str:
    """One line for a log, from the payload of the action topic."""
    if action["refusal"]:
        return f"{request_in_words(action)}; the box refused, as {action['refusal']}"
    past_tense = action["action"].removesuffix("e") + "ed"
    return _with_reason(f"{action['by']} {past_tense} {_subject(action)}", action)
