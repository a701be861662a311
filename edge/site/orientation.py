"""Which way each receiver's channels point."""

from dataclasses import replace

import numpy as np

from edge.site.array import Array
from edge.site.channel_map import ChannelMap
from edge.site.channel_table import COMPONENTS, VERTICAL
from edge.site.sensors import Sensors


def tool_axes(array: Array, channels: ChannelMap, sensors: Sensors) -> tuple[np.ndarray, np.ndarray]:
    """Matrices (receivers, 3, 3) from the channels to east, north and up, and which receivers' azimuths are known.

    Args:
        array: gives the tools' azimuths and tilts. An unknown azimuth is taken as north.
        channels: says which receivers' channels are named east and north.
        sensors: gives the wiring.
    """
    azimuth_deg = array.receivers.azimuth_deg.copy()
    facing_north = [receiver for receiver in channels.geographic if np.isnan(azimuth_deg[receiver])]
    azimuth_deg[facing_north] = 0
    receivers = replace(array.receivers, wiring=sensors.wiring)
    axes = receivers.axes(np.nan_to_num(azimuth_deg), array.sensor)
    return axes.astype(np.float32), np.isfinite(azimuth_deg)


def upward_signs(array: Array, channels: ChannelMap, sensors: Sensors) -> np.ndarray:
    """By row of ground motion: -1 for a vertical that is positive downward, and otherwise 1."""
    axes, _ = tool_axes(array, channels, sensors)
    signs = np.ones((len(axes), len(COMPONENTS)))
    signs[axes[:, VERTICAL, VERTICAL] < 0, VERTICAL] = -1
    return channels.table.by_row(signs)
