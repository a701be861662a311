"""What a box tells others about its site: enough to draw it, and to show its waveforms."""

from dataclasses import replace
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
        """The array that conditions this site's waveforms. It has no tilts, statics or instruments."""
        names = tuple(self.receivers)
        position_m = np.array(list(self.receivers.values()))
        azimuth_deg = np.array([self.azimuth_deg.get(name, np.nan) for name in names])
        receivers = replace(Receivers.vertical(names, position_m), azimuth_deg=azimuth_deg)
        return Array(receivers, self.signal.band_hz, self.sensor, self.channels)


def outline(site: Site) -> Outline:
    """The outline of a loaded site. Receivers are given to a centimetre, and wells to a decimetre."""
    settings = site.settings
    receivers = site.receivers
    positions_m = receivers.position_m.round(2).tolist()
    azimuths_deg = zip(receivers.names, receivers.azimuth_deg.tolist(), strict=True)
    return Outline(
        receivers=dict(zip(receivers.names, positions_m, strict=True)),
        azimuth_deg={name: azimuth for name, azimuth in azimuths_deg if np.isfinite(azimuth)},
        wells={name: path.round(1).tolist() for name, path in site.wells_m.items()},
        volume=settings.volume,
        signal=settings.signal,
        sensor=settings.sensor,
        channels=settings.channels,
        anchor=settings.anchor,
        stages=list(site.stages),
    )
