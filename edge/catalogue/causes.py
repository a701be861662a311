"""The likely cause of a strong motion, in plain words."""

from edge.catalogue import records
from edge.catalogue.rows import Row

_WORDS = {
    records.EARTHQUAKE: "a local earthquake",
    records.DISTANT_EARTHQUAKE: "a distant earthquake",
    records.SHOT: "a shot",
    records.ELECTRICAL: "electrical",
    records.TOOL_NOISE: "tool noise",
    records.TUBE_WAVE: "a tube wave",
    records.MACHINERY: "machinery",
    records.SURFACE_NOISE: "surface noise",
}


def cause_in_words(kind: str | None, back_azimuth_deg: float | None) -> str | None:
    """Such as "probably a shot". None if the kind is not known.

    Args:
        kind: the motion's. One that a later release has added is given by its name.
        back_azimuth_deg: the bearing to its source, if that is known.
    """
    if not kind:
        return None
    words = _WORDS.get(kind, kind.replace("_", " "))
    if back_azimuth_deg is None:
        return f"probably {words}"
    return f"probably {words} at a bearing of {round(back_azimuth_deg) % 360} degrees"


def likely_cause(row: Row) -> str:
    """The end of a sentence about a motion's payload, such as ", probably a shot". Empty if its kind is not known."""
    words = cause_in_words(row.get("kind"), row.get("back_azimuth_deg"))
    return f", {words}" if words else ""
