"""Rows as a catalogue stores them, and the checks that tell a damaged one."""

import json
import zlib
from datetime import datetime
from typing import Literal, NamedTuple

from pydantic import BaseModel, ConfigDict
from pydantic_core import from_json

from edge.catalogue.rows import Row
from firmware_bridge.frames import from_iso, iso


def checksum(*values: object) -> int:
    """The CRC-32 of a row's columns, of which text is given as bytes."""
    columns = [value if isinstance(value, bytes) else repr(value).encode() for value in values]
    return zlib.crc32(b" ".join(columns))


class Fields(BaseModel):
    """The fields that readers rely on. They are all that can be checked of what was stored with no checksum."""

    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)


class _PickFields(Fields):
    station: str
    phase: Literal["P", "S"]
    time: datetime
    probability: float | None
    snr_db: float | None


class _VersionFields(Fields):
    catalogue: str
    revision: int
    pgv_m_s: float | None


class _EventFields(_VersionFields):
    east_m: float
    north_m: float
    depth_m: float
    sigma_east_m: float
    sigma_north_m: float
    sigma_depth_m: float
    mw: float | None
    ml: float | None = None
    flags: list[str]
    picks: list[_PickFields]


class _MotionFields(_VersionFields):
    state: Literal["open", "explained", "unexplained"]
    station: str
    receivers: int
    event_id: str | None


_FIELDS: dict[str, type[_VersionFields]] = {"event_id": _EventFields, "motion_id": _MotionFields}


def _indexed_columns(row: Row, key: str) -> tuple[int, bytes, int]:
    """A payload's sequence number, id and time, which the table also holds in columns of their own."""
    return row["sequence"], row[key].encode(), from_iso(row["time"])


class StoredRow(NamedTuple):
    """A row of the table `events`. After damage, a column may hold a value of any type."""

    sequence: int
    name: bytes  # the id of the event or of the strong motion
    time_ns: int
    payload: bytes
    checksum: int | None = None  # None if it was stored in format 1

    @classmethod
    def of(cls, row: Row, key: str) -> "StoredRow":
        """From a payload whose id is under `key`."""
        payload = json.dumps(row, allow_nan=False).encode()
        columns = (*_indexed_columns(row, key), payload)
        return cls(*columns, checksum(*columns))

    @property
    def is_verified(self) -> bool:
        """Whether it has a checksum, and matches it."""
        return self.checksum == checksum(self.sequence, self.name, self.time_ns, self.payload)

    def row(self, key: str) -> Row | None:
        """The payload, whose id is under `key`; or None if it is damaged."""
        if self.checksum is not None:
            return from_json(self.payload) if self.is_verified else None
        try:
            row = from_json(self.payload, allow_inf_nan=False)
            _FIELDS[key].model_validate(row)
            stated = _indexed_columns(row, key)
        except (ValueError, TypeError, KeyError, AttributeError):
            return None
        return row if stated == (self.sequence, self.name, self.time_ns) else None

    @property
    def confirmed_time_ns(self) -> int | None:
        """The time of a damaged row, if its payload still states the one that its column does."""
        try:
            return self.time_ns if iso(self.time_ns).encode() in self.payload else None
        except (TypeError, OverflowError):
            return None
