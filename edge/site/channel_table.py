"""The table of channels: the one place that knows which row holds which channel of which receiver."""

from collections.abc import Iterable, Sequence

import numpy as np

COMPONENTS = "12Z"  # the names of the components of ground motion, by index
VERTICAL = 2  # the index of component Z
PRESSURE = 3  # stands for the component of a pressure channel, which has no direction
_LABELS = COMPONENTS + "H"  # SEED's letter for a hydrophone
_NO_ROW = -1


class ChannelTable:
    """An array's channels, one to a row. A receiver may have any of components 1, 2 and Z, and a pressure channel.

    The rows of ground motion come first, in order of receiver and component. An array "by row" has one entry for each
    of these, and none for the pressure channels that follow them. `Sensors` adds each row's quantity, direction and
    response, which can change with time.

    Args:
        receiver_names: all receivers, including any that have no channel.
        channels: the receiver's index and the component of each channel, in any order.

    Attributes:
        receiver: the index of each row's receiver.
        component: each row's index into `COMPONENTS`, or `PRESSURE`.
        motion_count: the number of rows that hold ground motion.
    """

    def __init__(self, receiver_names: Sequence[str], channels: Iterable[tuple[int, int]]) -> None:
        ordered = sorted(set(channels), key=lambda channel: (channel[1] == PRESSURE, channel))
        self.receiver_names = tuple(receiver_names)
        self.receiver = np.array([receiver for receiver, _ in ordered], int)
        self.component = np.array([component for _, component in ordered], int)
        self.motion_count = int(np.count_nonzero(self.component != PRESSURE))

        self._rows = np.full((len(receiver_names), len(_LABELS)), _NO_ROW)
        self._rows[self.receiver, self.component] = np.arange(len(ordered))

    @classmethod
    def uniform(cls, receiver_names: Sequence[str], components: Sequence[int] = (0, 1, VERTICAL)) -> "ChannelTable":
        """A table in which every receiver has the same components; by default, all three of ground motion."""
        receivers = range(len(receiver_names))
        return cls(receiver_names, [(receiver, component) for receiver in receivers for component in components])

    def __len__(self) -> int:
        return len(self.receiver)

    def row(self, receiver: int, component: int) -> int | None:
        """The row of one component of a receiver, or None if the receiver lacks it."""
        row = int(self._rows[receiver, component])
        return None if row == _NO_ROW else row

    def motion_rows(self, receiver: int) -> list[int]:
        """The rows that hold a receiver's ground motion."""
        rows = self._rows[receiver, :PRESSURE].tolist()
        return [row for row in rows if row != _NO_ROW]

    def label(self, row: int) -> str:
        """A row's name in messages and payloads, as RECEIVER.COMPONENT."""
        receiver_name = self.receiver_names[self.receiver[row]]
        return f"{receiver_name}.{_LABELS[self.component[row]]}"

    def labels(self, is_chosen: np.ndarray) -> list[str]:
        """The names of the channels that a mask by row selects."""
        return [self.label(row) for row in np.flatnonzero(is_chosen).tolist()]

    def to_three_components(self, by_row: np.ndarray, absent: float = 0) -> np.ndarray:
        """Arrange values by receiver and component, as the networks and the measurements of an event take them.

        Args:
            by_row: values of shape (rows of ground motion, ...).
            absent: the value for a component that a receiver lacks.

        Returns:
            An array of shape (receivers, 3, ...). It is a view of `by_row` if no component is lacking.
        """
        receivers = len(self.receiver_names)
        shape = (receivers, len(COMPONENTS), *by_row.shape[1:])
        if self.motion_count == receivers * len(COMPONENTS):
            return by_row.reshape(shape)
        motion = slice(self.motion_count)
        components = np.full(shape, absent, by_row.dtype)
        components[self.receiver[motion], self.component[motion]] = by_row
        return components

    def by_row(self, components: np.ndarray) -> np.ndarray:
        """The inverse of `to_three_components`: values (receivers, 3, ...) for each row of ground motion."""
        motion = slice(self.motion_count)
        return components[self.receiver[motion], self.component[motion]]

    def receiver_maximum(self, by_row: np.ndarray) -> np.ndarray:
        """The largest of each receiver's values, which must not be negative. For a mask, whether any is set."""
        return self.to_three_components(by_row).max(axis=1)

    def to_rows(self, by_receiver: np.ndarray) -> np.ndarray:
        """Each receiver's value, repeated on each of its rows of ground motion."""
        return by_receiver[self.receiver[: self.motion_count]]
