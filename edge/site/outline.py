"""What a box tells others about its site: enough to draw it, and to show its waveforms."""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, field_serializer, model_validator

from edge.site.array import Array
from edge.site.settings import Anchor, Sensor, Signal, Volume
from edge.site.site import Receivers, Site
from edge.site.stacking import MOST_PICKED_WHOLE, is_stacked
from edge.site.treatment import MAX_STAGES, Point, Stage
from edge.site.velocity import THOMSEN_RANGE, LayeredModel, P, gardner_density
from firmware_bridge.frames import MAX_RECEIVERS

_MOST_LAYERS = 1000  # more than any site has
_Speed = Annotated[float, Field(ge=1, le=1e5)]
_Thomsen = Annotated[float, Field(ge=THOMSEN_RANGE[0], le=THOMSEN_RANGE[1])]
_Static = Annotated[float, Field(ge=-1e4, le=1e4)]


class Layer(BaseModel):
    """One flat layer, with its vertical velocities and Thomsen's parameters."""

    model_config = ConfigDict(allow_inf_nan=False)

    top_m: float
    vp_m_s: _Speed
    vs_m_s: _Speed
    epsilon: _Thomsen
    delta: _Thomsen
    gamma: _Thomsen


class Velocities(BaseModel):
    """What gives an event's arrival times where it has no picks."""

    layers: list[Layer] = Field(min_length=1, max_length=_MOST_LAYERS)
    statics_ms: list[tuple[_Static, _Static]] = Field(description="of P and S, in the order of the receivers")

    @classmethod
    def of(cls, site: Site) -> "Velocities":
        """Those of a loaded site. Its statics are given to ten microseconds."""
        model = site.model
        by_layer = np.vstack([model.top_m, model.speed_m_s, model.thomsen]).T.round(4).tolist()
        layers = [Layer(**dict(zip(Layer.model_fields, values, strict=True))) for values in by_layer]
        return cls(layers=layers, statics_ms=(1e3 * site.receivers.static_s.T).round(2).tolist())

    def model(self) -> LayeredModel:
        """The layers, with no attenuation and the densities that their velocities suggest."""
        columns = np.array([list(layer.model_dump().values()) for layer in self.layers]).T
        speed_m_s = columns[1:3]
        return LayeredModel(
            top_m=columns[0],
            speed_m_s=speed_m_s,
            density_kg_m3=gardner_density(speed_m_s[P]),
            q=np.full(speed_m_s.shape, np.inf),
            thomsen=columns[3:],
        )


class Outline(BaseModel):
    """The payload of the site topic."""

    model_config = ConfigDict(allow_inf_nan=False)

    receivers: dict[str, Point] = Field(
        min_length=1, max_length=MAX_RECEIVERS, description="east, north and depth, in order"
    )
    azimuth_deg: dict[str, float]
    wells: dict[str, list[Point]]
    volume: Volume
    signal: Signal
    sensor: Sensor
    channels: dict[str, str]
    anchor: Anchor | None
    stages: list[Stage] = Field(default=[], max_length=MAX_STAGES)
    velocities: Velocities | None = Field(default=None, description="only of a large array, or one that is stacked")

    @model_validator(mode="after")
    def _has_each_static(self) -> "Outline":
        if self.velocities and len(self.velocities.statics_ms) != len(self.receivers):
            raise ValueError("there must be one pair of statics for each receiver")
        return self

    @field_serializer("sensor")
    def _published_keys(self, sensor: Sensor) -> dict[str, Any]:
        """The topic's schema allows a sensor no further key."""
        return sensor.model_dump(exclude={"floor_steps"})

    def array(self) -> Array:
        """The array that conditions this site's waveforms. It has no tilts or instruments."""
        names = tuple(self.receivers)
        position_m = np.array(list(self.receivers.values()))
        azimuth_deg = np.array([self.azimuth_deg.get(name, np.nan) for name in names])
        receivers = replace(Receivers.vertical(names, position_m), azimuth_deg=azimuth_deg)
        if self.velocities:
            receivers = replace(receivers, static_s=np.array(self.velocities.statics_ms).T / 1e3)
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
        velocities=Velocities.of(site) if is_stacked(site) or len(receivers.names) > MOST_PICKED_WHOLE else None,
    )
