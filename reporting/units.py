"""Metric or oilfield units, and a time zone, for what is shown. All that is stored is metric and in UTC."""

import re
from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

from calibration.sitefile.table import FOOT_M
from firmware_bridge.errors import FracboxError
from firmware_bridge.frames import to_datetime

PSI_MPA, BARREL_M3, GALLON_M3, POUND_KG = 0.006894757, 0.1589873, 0.003785412, 0.45359237
MISSING = "\N{EN DASH}"


class Unit(NamedTuple):
    """With its size in the metric one."""

    name: str
    size: float = 1.0

    def number(self, value: float | None, decimals: int = 0) -> str:
        """A metric value in this unit, without the name."""
        return MISSING if value is None else f"{value / self.size:,.{decimals}f}".replace("-", "\N{MINUS SIGN}")

    def text(self, value: float | None, decimals: int = 0) -> str:
        """And with it."""
        return MISSING if value is None else f"{self.number(value, decimals)} {self.name}".strip()


class Units(NamedTuple):
    """One for each kind of value."""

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


@dataclass(frozen=True)
class Style:
    """How a report shows lengths and times."""

    units: Units = UNITS["m"]
    zone: tzinfo = timezone.utc

    @classmethod
    def named(cls, units: str, zone: str) -> "Style":
        """`zone` is a name such as America/Denver, or hours from UTC. Raises FracboxError."""
        if units not in UNITS:
            raise FracboxError(f"no units are called {units!r}; choose m or ft")
        try:
            if hours := re.fullmatch(r"(?:UTC)?([+-]?)(\d+(?:\.\d+)?)(?::(\d\d))?", zone):
                offset = timedelta(hours=float(hours[2]), minutes=int(hours[3] or 0))
                return cls(UNITS[units], timezone(-offset if hours[1] == "-" else offset))
            return cls(UNITS[units], timezone.utc if zone == "UTC" else ZoneInfo(zone))
        except (KeyError, ValueError, OSError, OverflowError):
            raise FracboxError(f"no time zone is called {zone!r}; write America/Denver, or hours such as -6") from None

    def time(self, time_ns: int | None, pattern: str = "%Y-%m-%d %H:%M:%S") -> str:
        """On the zone's clock."""
        return MISSING if time_ns is None else to_datetime(int(time_ns)).astimezone(self.zone).strftime(pattern)
