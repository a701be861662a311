"""Some of an array's receivers, seen as an array of their own."""

from dataclasses import replace

import numpy as np

from edge.site.array import Array
from edge.site.channel_map import ChannelMap
from edge.site.channel_table import ChannelTable


class Subarray:
    """The channels of some receivers in one stream. It follows the whole array's map as that meets new channels.

    Args:
        array: the whole array.
        channels: its map.
        receivers: the indices of those that are chosen, in order.

    Attributes:
        array: of the chosen receivers.
        rows: of the whole array's table, that hold their ground motion.
    """

    def __init__(self, array: Array, channels: ChannelMap, receivers: np.ndarray) -> None:
        whole = channels.table
        self.receivers = receivers
        self.array = replace(array, receivers=array.receivers.subset(receivers), recorded_channels=())
        self.rows = np.flatnonzero(np.isin(whole.receiver[: whole.motion_count], receivers))
        own_receivers = np.searchsorted(receivers, whole.receiver[self.rows]).tolist()
        own_channels = zip(own_receivers, whole.component[self.rows].tolist(), strict=True)
        self._whole = channels
        self.channels = ChannelMap(ChannelTable(self.array.receivers.names, own_channels), array.sensor, {})

    def follow(self) -> None:
        """Bring `channels` up to date."""
        whole = self._whole
        rows = list(enumerate(self.rows.tolist()))
        self.channels.owners = {own: whole.owners[row] for own, row in rows if row in whole.owners}
        self.channels.rates_hz = {own: whole.rates_hz[row] for own, row in rows if row in whole.rates_hz}
        receivers = enumerate(self.receivers.tolist())
        self.channels.geographic = {own for own, receiver in receivers if receiver in whole.geographic}
