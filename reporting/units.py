"""Metric or oilfield units, and a time zone, for what is shown. All that is stored is metric and in UTC."""

import re
from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

from calibration.sitefile.table import FOOT_M
from firmware_bridge.errors import FracboxError
from firmware_bridge.frames import to_datetime

PSI_MPA = 0.006894757
BARREL_M3 = 0.1589873  # the oil barrel of 42 US gallons
GALLON_M3 = 0.003785412  # US
POUND_KG = 0.45359237
MISSING = "\N{EN DASH}"  # is shown for an unknown value
_UTC_OFFSET = re.compile(r"(?:UTC)?(?P<sign>[+-]?)(?P<hours>\d+(?:\.\d+)?)(?::(?P<minutes>\d\d))?")


class Unit(NamedTuple):
    """A unit, and its size in the metric unit of the same quantity."""

    name: str
    size: float = 1.0

    def number(self, value: float | None, decimals: int = 0) -> str:
        """A metric value in this unit, without the name."""
        if value is None:
            return MISSING
        digits = f"{value / self.size:,.{decimals}f}"
        return digits.replace("-", "\N{MINUS SIGN}")

    def text(self, value: float | None, decimals: int = 0) -> str:
        """A metric value in this unit, with the name."""
        return MISSING if value is None else f"{self.number(value, decimals)} {self.name}".strip()


class Units(NamedTuple):
    """The unit of each quantity that is shown."""

    length: Unit
    volume: Unit
    pressure: Unit
    rate: Unit
    proppant: Unit


UNITS = {
    "m": Units(Unit("m"), Unit("m³"), Unit("MPa"), Unit("m³/min"), Unit("kg/m³")),
    "ft": Units(
        length=Unit("ft", FOOT_M),
        volume=Unit("bbl", BARREL_M3),
        pressure=Unit("psi", PSI_MPA),
        rate=Unit("bpm", BARREL_M3),
        proppant=Unit("ppa", POUND_KG / GALLON_M3),
    ),
}


def _time_zone(name: str) -> tzinfo:
    """Raises KeyError, ValueError, OSError or OverflowError if there is none of that name."""
    if found := _UTC_OFFSET.fullmatch(name):
        offset = timedelta(hours=float(found["hours"]), minutes=int(found["minutes"] or 0))
        return timezone(-offset if found["sign"] == "-" else offset)
    return timezone.utc if name == "UTC" else ZoneInfo(name)


@dataclass(frozen=True)
class Style:
    """How a report shows lengths and times."""

    units: Units = UNITS["m"]
    zone: tzinfo = timezone.utc

    @classmethod
    def named(cls, units: str, zone: str) -> "Style":
        """From the user's options.

        Args:
            units: m or ft.
            zone: a name such as America/Denver, or hours from UTC.

        Raises:
            FracboxError: if either is unknown.
        """
        if units not in UNITS:
            raise FracboxError(f"no units are called {units!r}; choose m or ft")
        try:
            return cls(UNITS[units], _time_zone(zone))
        except (KeyError, ValueError, OSError, OverflowError):
            raise FracboxError(f"no time zone is called {zone!r}; write America/Denver, or hours such as -6") from None

    def time(self, time_ns: int | None, pattern: str = "%Y-%m-%d %H:%M:%S") -> str:
        """A time on the zone's clock, in a `strftime` pattern."""
        if time_ns is None:
            return MISSING
        return to_datetime(int(time_ns)).astimezone(self.zone).strftime(pattern)
