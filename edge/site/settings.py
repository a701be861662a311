"""The keys of a site file."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, field_validator, model_validator

from firmware_bridge.wire.layout import Layout

FORMAT = 1


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("give the smaller value first, and two different ones")
    return pair


Range = Annotated[tuple[float, float], AfterValidator(_ascending)]


class Section(BaseModel):
    """A misspelt key is an error, never a silent default."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Volume(Section):
    """Where events are looked for."""

    east_m: Range
    north_m: Range
    depth_m: Range = Field(description="positive down")


class Signal(Section):
    """What the arrivals are like."""

    band_hz: Range = Field(default=(30.0, 350.0), description="the band that holds the arrivals")

    @field_validator("band_hz")
    @classmethod
    def _usable(cls, band: tuple[float, float]) -> tuple[float, float]:
        if band[0] <= 0 or not 5 <= band[1] <= 40_000 or band[1] < 2 * band[0]:
            raise ValueError("the band must lie above 0 Hz, span an octave or more, and end between 5 Hz and 40 kHz")
        return band


class Sensor(Section):
    """The receivers' response and wiring."""

    counts_per_m_s: float | None = Field(
        default=None, gt=0, description="sensitivity; without it there are no magnitudes"
    )
    natural_frequency_hz: float | None = Field(
        default=None, gt=0, description="of a geophone; without it the response is flat"
    )
    damping: float = Field(default=0.7, gt=0, description="fraction of critical")
    z: Literal["up", "down"] = Field(default="up", description="the motion that makes Z positive")
    second: Literal["clockwise", "anticlockwise"] = Field(
        default="clockwise", description="component 2 from component 1"
    )
    components: tuple[str, str, str] | None = Field(
        default=None, description="endings of the channel codes of 1, 2 and Z"
    )
    free_surface: bool | None = Field(
        default=None, description="whether receivers stand on the ground; guessed if absent"
    )


class Model(Section):
    """How the velocity file is read, and how far it is trusted."""

    vp_vs: float | None = Field(default=None, ge=1.2, le=5, description="where the file has no S velocity")
    block_m: float = Field(default=20.0, ge=1, description="the thinnest layer to cut from a log")
    error_percent: float = Field(
        default=0.0, ge=0, le=20, description="what the velocities add to each error, over the distance"
    )
    log_well: str | None = Field(default=None, description="the well of a log whose depths are measured along it")
    grids: str | None = Field(default=None, description="root of NonLinLoc time grids, which then give the traveltimes")


class Well(Section):
    """A well along which receivers are given by measured depth."""

    survey: str | None = Field(default=None, description="deviation survey; without it the well is vertical")
    east_m: float = Field(default=0.0, description="of the point where measured depth is zero")
    north_m: float = 0.0
    depth_m: float = 0.0


class Anchor(Section):
    """Ties the site's coordinates to the globe."""

    latitude: float = Field(ge=-89.9, le=89.9, description="WGS84 degrees")
    longitude: float = Field(ge=-180, le=360)
    east_m: float = Field(default=0.0, description="the same point in the site's coordinates")
    north_m: float = 0.0
    elevation_m: float = Field(default=0.0, description="of depth zero, above sea level")
    grid_north_deg: float = Field(default=0.0, description="the site's north, clockwise from true north")


class Link(Section):
    """The serial line."""

    wire: Literal["miniseed", "gcf", "fixed"] = "miniseed"
    baud: int = Field(default=3_000_000, ge=300, le=100_000_000)
    patience_s: float = Field(
        default=2.0, gt=0, le=60, description="how long a late frame or a slow port is waited for"
    )


class TrafficLight(Section):
    """When the box shows amber or red. Magnitudes are Mw, not the local magnitude that most regulations use."""

    amber_mw: float | None = None
    red_mw: float | None = None
    amber_pgv_m_s: float | None = Field(default=None, gt=0, description="peak ground velocity at any receiver")
    red_pgv_m_s: float | None = Field(default=None, gt=0)
    radius_m: float | None = Field(default=None, gt=0, description="in map view; magnitudes beyond it do not count")
    centre_m: tuple[float, float] | None = Field(
        default=None, description="east and north; the volume's middle if absent"
    )
    hold_s: float = Field(default=3600.0, gt=0, le=7 * 86400, description="how long an event keeps the light on")

    @model_validator(mode="after")
    def _ordered(self) -> "TrafficLight":
        for amber, red in ((self.amber_mw, self.red_mw), (self.amber_pgv_m_s, self.red_pgv_m_s)):
            if amber is not None and red is not None and amber > red:
                raise ValueError("an amber threshold is above its red one")
        return self


class Settings(Section):
    """A whole site file. Paths are relative to it."""

    format: Literal[1] = 1
    name: str = Field(min_length=1, max_length=100)
    receivers: str
    velocity: str
    length_unit: Literal["m", "ft"] = Field(default="m", description="of table columns whose header names no unit")
    volume: Volume
    signal: Signal = Signal()
    sensor: Sensor = Sensor()
    model: Model = Model()
    link: Link = Link()
    frame: Layout | None = Field(default=None, description="the layout of the `fixed` wire format")
    traffic_light: TrafficLight = TrafficLight()
    wells: dict[str, Well] = {}
    anchor: Anchor | None = None
    channels: dict[str, str] = Field(default={}, description="a channel's name in the data: RECEIVER.COMPONENT")
