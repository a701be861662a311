"""What a box tells others about its site: enough to draw it, and to show its waveforms."""

from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, field_serializer

from edge.site.array import Array
from edge.site.settings import Anchor, Sensor, Signal, Volume
from edge.site.site import Receivers, Site
from edge.site.treatment import MAX_STAGES, Point, Stage
from firmware_bridge.frames import MAX_CHANNELS


class Outline(BaseModel):
    """The payload of the site topic."""

    model_config = ConfigDict(allow_inf_nan=False)

    receivers: dict[str, Point] = Field(
        min_length=1, max_length=MAX_CHANNELS // 3, description="east, north and depth, in order"
    )
    azimuth_deg: dict[str, float]
    wells: dict[str, list[Point]]
    volume: Volume
    signal: Signal
    sensor: Sensor
    channels: dict[str, str]
    anchor: Anchor | None
    stages: list[Stage] = Field(default=[], max_length=MAX_STAGES)

    @field_serializer("sensor")
    def _published_keys(self, sensor: Sensor) -> dict[str, Any]:
        """The topic's schema allows a sensor no further key."""
        return sensor.model_dump(exclude={"floor_steps"})

    def array(self) -> Array:
        """For conditioning its waveforms."""
        names, count = tuple(self.receivers), len(self.receivers)
        azimuth = np.array([self.azimuth_deg.get(name, np.nan) for name in names])
        receivers = Receivers(
            names, np.array(list(self.receivers.values())), azimuth, np.zeros((count, 2)), np.zeros((2, count))
        )
        return Array(receivers, self.signal.band_hz, self.sensor, self.channels)


def outline(site: Site) -> Outline:
    """Of a loaded site."""
    settings, receivers = site.settings, site.receivers
    return Outline(
        receivers=dict(zip(receivers.names, receivers.position_m.round(2).tolist(), strict=True)),
        azimuth_deg={
            name: a for name, a in zip(receivers.names, receivers.azimuth_deg.tolist(), strict=True) if np.isfinite(a)
        },
        wells={name: path.round(1).tolist() for name, path in site.wells_m.items()},
        volume=settings.volume,
        signal=settings.signal,
        sensor=settings.sensor,
        channels=settings.channels,
        anchor=settings.anchor,
        stages=list(site.stages),
    )
