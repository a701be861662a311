"""NonLinLoc phase files (NLLOC_OBS)."""

import logging
import re
from collections.abc import Iterable, Iterator

from edge.catalogue.records import Event, Pick
from firmware_bridge.frames import to_datetime

log = logging.getLogger("fracbox")
_FIRST_MOTIONS = {1: "U", -1: "D"}
_DEFAULT_SIGMA_S = 0.002  # for a pick that states no error
_NO_CODA_AMPLITUDE_OR_PERIOD = "-1.00e+00 -1.00e+00 -1.00e+00"


def _field(text: str) -> str:
    """Text as one field, which has no space in it and does not begin a comment."""
    return re.sub(r"\s|^#", "_", text)


def _phase_line(pick: Pick) -> str:
    """The instrument, the component and the kind of onset are written as unknown."""
    first_motion = _FIRST_MOTIONS.get(pick.polarity or 0, "?")
    arrival = f"{_field(pick.station):6} ?    ?    ? {pick.phase:6} {first_motion}"
    time = f"{to_datetime(pick.time_ns):%Y%m%d %H%M %S.%f}"
    sigma_s = pick.sigma_s or _DEFAULT_SIGMA_S
    return f"{arrival} {time} GAU {sigma_s:9.2e} {_NO_CODA_AMPLITUDE_OR_PERIOD}\n"


def phase_file(events: Iterable[Event]) -> Iterator[str]:
    """The file's lines, with one block for each event that has picks. Seconds keep their microseconds."""
    unpicked = 0
    for event in events:
        if not event.picks:
            unpicked += 1
            continue
        yield f"PUBLIC_ID {_field(event.event_id)}\n"
        yield from map(_phase_line, event.picks)
        yield "\n"
    if unpicked:
        log.warning("%d events have no picks, and are left out; CSV and QuakeML hold them", unpicked)
