"""What each row of the table of channels measures at one time: its quantity, direction and response."""

from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import numpy as np

from edge.site.channel_table import ChannelTable
from edge.site.response import Response


class Quantity(Enum):
    """What a sensor responds to."""

    VELOCITY = "velocity"
    ACCELERATION = "acceleration"
    PRESSURE = "pressure"


@dataclass(frozen=True)
class SensorChannel:
    """One row of the table of channels."""

    quantity: Quantity
    # A unit vector in components 1, 2 and Z of a regular tool. None for pressure, or where [sensor] gives it.
    direction: tuple[float, ...] | None = None
    response: Response | None = None  # to ground velocity; None if that is unknown, and always for pressure
    highest_hz: float = 0.0  # the top of its flat band


@dataclass(frozen=True)
class Sensors:
    """All of an array's channels at one time."""

    table: ChannelTable
    channels: tuple[SensorChannel, ...]  # one for each row of the table
    wiring: np.ndarray  # (receivers, 3, 3), as that of `Receivers`: the inverse of the channels' directions
    unusable: dict[str, str]  # the channels that deliver ground motion but have no response, with the reason
    valid_ns: tuple[int, int]  # all this holds from the first time up to the second

    @cached_property
    def _motion(self) -> list[SensorChannel]:
        return [channel for channel in self.channels if channel.quantity is not Quantity.PRESSURE]

    @cached_property
    def calibrated(self) -> np.ndarray:
        """Which components (receivers, 3) have a response."""
        has_response = np.array([channel.response is not None for channel in self._motion], bool)
        return self.table.to_three_components(has_response)

    @cached_property
    def highest_hz(self) -> np.ndarray:
        """The top of each component's flat band, shape (receivers, 3)."""
        by_row = np.array([channel.highest_hz for channel in self._motion], float)
        return self.table.to_three_components(by_row)

    def gain_by_row(self, frequency_hz: np.ndarray) -> np.ndarray:
        """Complex counts per m/s (rows of ground motion, frequencies); infinite where that is not known."""
        responses = [channel.response for channel in self._motion]
        unknown = np.full(len(frequency_hz), np.inf, complex)
        gains = {response: response.known_at(frequency_hz) if response else unknown for response in set(responses)}
        by_row = np.array([gains[response] for response in responses], complex)
        return by_row.reshape(len(responses), len(frequency_hz))

    def gain(self, frequency_hz: np.ndarray) -> np.ndarray:
        """Complex counts per m/s (receivers, 3, frequencies); infinite where that is not known."""
        return self.table.to_three_components(self.gain_by_row(frequency_hz), absent=np.inf)
