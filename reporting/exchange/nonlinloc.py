"""NonLinLoc phase files (NLLOC_OBS)."""

import re
from collections.abc import Iterable, Iterator

from edge.catalogue.rows import Row
from firmware_bridge.frames import from_iso, to_datetime

_UNKNOWN_ERROR_S = 0.002


def _word(text: str) -> str:
    return re.sub(r"\s|^#", "_", text)


def phase_file(rows: Iterable[Row]) -> Iterator[str]:
    """One block of lines for each event. The fields are free-format, so seconds keep their microseconds."""
    for row in rows:
        yield f"PUBLIC_ID {_word(row['event_id'])}\n"
        for pick in row["picks"]:
            time, error = to_datetime(from_iso(pick["time"])), pick.get("sigma_s") or _UNKNOWN_ERROR_S
            yield (
                f"{_word(pick['station']):6} ?    ?    ? {pick['phase']:6} ? {time:%Y%m%d %H%M %S.%f} GAU {error:9.2e}"
                " -1.00e+00 -1.00e+00 -1.00e+00\n"
            )
        yield "\n"
