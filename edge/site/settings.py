"""The keys of a site file."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PositiveFloat, field_validator, model_validator

from firmware_bridge.wire.layout import Layout

FORMAT = 1
_LOWEST_TOP_HZ = 5  # of a band; the slowest recordings that are read, at 20 Hz, still hold it
_HIGHEST_TOP_HZ = 40_000  # of a band; the fastest, at 100 kHz, hold no more
_FORMULA_KEYS = {"spreading", "attenuation_per_km", "constant", "near", "near_per_km"}  # of [local_magnitude]


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("give the smaller value first, and two different ones")
    return pair


Range = Annotated[tuple[float, float], AfterValidator(_ascending)]


class Section(BaseModel):
    """A table of the site file. A misspelt key is an error, never a silent default."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Volume(Section):
    """Where events are looked for."""

    east_m: Range = Field(description="from the west wall to the east wall")
    north_m: Range = Field(description="from the south wall to the north wall")
    depth_m: Range = Field(description="from the top to the bottom, positive down")


class Region(Section):
    """Where events outside the volume are looked for."""

    outer_m: float = Field(default=5000.0, gt=0, le=100_000, description="how far around and below the volume")


class Classification(Section):
    """Which candidates become events. A false event is worse than a faint one lost, hence the default."""

    least_confidence: float = Field(
        default=0.6, gt=0, lt=1, description="the confidence that makes an event; lower finds more faint and false ones"
    )


class Stack(Section):
    """The stack of a surface array's waveforms, which finds events that no single trace shows."""

    enabled: bool | None = Field(
        default=None, description="whether events are sought by stacking; if absent, on a surface array of 48 or more"
    )
    false_per_hour: float = Field(
        default=0.5, ge=0.001, le=100, description="how often noise alone may reach the stack's threshold"
    )


class Signal(Section):
    """What the arrivals are like."""

    band_hz: Range = Field(default=(30.0, 350.0), description="the band that holds the arrivals")

    @field_validator("band_hz")
    @classmethod
    def _usable(cls, band: tuple[float, float]) -> tuple[float, float]:
        low_hz, high_hz = band
        spans_an_octave = high_hz >= 2 * low_hz > 0
        if not spans_an_octave or not _LOWEST_TOP_HZ <= high_hz <= _HIGHEST_TOP_HZ:
            raise ValueError("the band must lie above 0 Hz, span an octave or more, and end between 5 Hz and 40 kHz")
        return band


class Sensor(Section):
    """The receivers' response and wiring."""

    counts_per_m_s: float | None = Field(
        default=None, gt=0, description="the sensitivity of receivers that state none; magnitudes need one"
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
    floor_steps: float = Field(
        default=3.0,
        ge=0,
        description="a channel with less noise in the band, in steps of its converter, counts as unplugged",
    )


class Model(Section):
    """How the velocity file is read, and how far it is trusted."""

    vp_vs: float | None = Field(default=None, ge=1.2, le=5, description="where the file has no S velocity")
    block_m: float = Field(default=20.0, ge=1, description="the thinnest layer to cut from a log")
    error_percent: float = Field(
        default=0.0, ge=0, le=20, description="the velocities' error, which widens the search and every stated error"
    )
    posterior: str | None = Field(
        default=None,
        description="the uncertainty that `calibrate` found for the model, which is added to every location",
    )
    log_well: str | None = Field(default=None, description="the well of a log whose depths are measured along it")
    grids: str | None = Field(default=None, description="root of NonLinLoc time grids, which then give the traveltimes")


class Well(Section):
    """A well that is treated, or along which receivers are given by measured depth."""

    survey: str | None = Field(default=None, description="deviation survey; without it the well is vertical")
    east_m: float = Field(default=0.0, description="of the point where measured depth is zero")
    north_m: float = Field(default=0.0, description="of the same point")
    depth_m: float = Field(default=0.0, description="of the same point")
    north: Literal["true", "grid"] | None = Field(default=None, description="which of the survey's azimuths to read")
    perforations: str | None = Field(default=None, description="a table of each stage's measured depths")
    stages: str | None = Field(default=None, description="a table of when each stage starts and ends")


class RecordingHeaders(Section):
    """What the headers of SEG-2 and SEG-Y files leave open."""

    utc_offset_h: float | None = Field(default=None, ge=-14, le=14, description="of times that are not said to be UTC")
    dates: Literal["day first", "month first", "ignore"] | None = Field(
        default=None, description="how to read an ambiguous date"
    )
    count_value: float | None = Field(
        default=None, gt=0, description="the scale factor of the counts that the sensitivity is for"
    )


class Anchor(Section):
    """Ties the site's coordinates to the globe."""

    latitude: float = Field(ge=-89.9, le=89.9, description="WGS84 degrees")
    longitude: float = Field(ge=-180, le=360, description="WGS84 degrees")
    east_m: float = Field(default=0.0, description="the same point in the site's coordinates")
    north_m: float = Field(default=0.0, description="the same point in the site's coordinates")
    elevation_m: float = Field(default=0.0, description="of depth zero, above sea level")
    grid_north_deg: float = Field(default=0.0, description="the site's north, clockwise from true north")


class Link(Section):
    """The serial line."""

    wire: Literal["miniseed", "gcf", "fixed"] = Field(default="miniseed", description="the format of the frames")
    baud: int = Field(default=3_000_000, ge=300, le=100_000_000, description="bits per second")
    patience_s: float = Field(
        default=2.0, gt=0, le=60, description="how long a late frame or a slow port is waited for"
    )


class LocalMagnitude(Section):
    """ML = log10(A) - log10(A0) + the station's term, with A the Wood-Anderson amplitude in mm.

    At r km, -log10(A0) = spreading log10(r / 100) + attenuation_per_km (r - 100) + constant + near exp(-near_per_km r).
    The defaults are those of Hutton and Boore (1987).
    """

    spreading: float = Field(default=1.11, ge=0, le=5, description="the factor of log10(r / 100)")
    attenuation_per_km: float = Field(default=0.00189, ge=-1, le=1, description="the factor of r - 100")
    constant: float = Field(default=3.0, ge=-10, le=10, description="-log10(A0) at 100 km")
    near: float = Field(default=0.0, ge=-10, le=10, description="the size of the term for short distances")
    near_per_km: float = Field(default=0.0, ge=0, description="how fast that term dies away")
    table: tuple[tuple[float, float], ...] | None = Field(
        default=None, description="pairs of km and -log10(A0), in place of the formula"
    )
    distance: Literal["hypocentral", "epicentral"] = Field(default="hypocentral", description="what r is")
    components: Literal["horizontal", "vertical"] = Field(default="horizontal", description="on which A is measured")
    gain: float = Field(default=2080.0, gt=0, description="of the Wood-Anderson seismograph")
    stations: dict[str, Annotated[float, Field(ge=-3, le=3)]] = Field(default={}, description="added to a station's ML")

    @model_validator(mode="after")
    def _one_curve(self) -> "LocalMagnitude":
        if self.table is None:
            return self
        formula_keys = sorted(self.model_fields_set & _FORMULA_KEYS)
        if formula_keys:
            raise ValueError(f"a table takes the place of {', '.join(formula_keys)}; remove one or the other")

        distances_km = [distance for distance, _ in self.table]
        is_rising = distances_km == sorted(set(distances_km))
        if len(distances_km) < 2 or not is_rising or distances_km[0] < 0:
            raise ValueError("the table needs two or more rows of [km, -log10(A0)], with the distances rising")

        corrections = [correction for _, correction in self.table]
        is_plausible = all(-5 < correction < 10 for correction in corrections)
        if not is_plausible or corrections[-1] < corrections[0]:
            raise ValueError("the table must give -log10(A0), which grows with distance and is about 3 at 100 km")
        return self


class TrafficLight(Section):
    """When the box shows amber or red. Any one threshold that is reached is enough."""

    amber_mw: float | None = Field(default=None, description="the moment magnitude that gives amber")
    red_mw: float | None = Field(default=None, description="the moment magnitude that gives red")
    amber_ml: float | None = Field(default=None, description="the local magnitude that gives amber")
    red_ml: float | None = Field(default=None, description="the local magnitude that gives red")
    amber_ml_with_pgv: tuple[float, PositiveFloat] | None = Field(
        default=None, description="an ML and a ground velocity in m/s, both reached by one event"
    )
    red_ml_with_pgv: tuple[float, PositiveFloat] | None = Field(
        default=None, description="the ML and ground velocity that give red"
    )
    amber_pgv_m_s: float | None = Field(default=None, gt=0, description="peak ground velocity at any receiver")
    red_pgv_m_s: float | None = Field(default=None, gt=0, description="the peak ground velocity that gives red")
    radius_m: float | None = Field(default=None, gt=0, description="in map view; magnitudes beyond it do not count")
    centre_m: tuple[float, float] | None = Field(
        default=None, description="east and north; the volume's middle if absent"
    )
    hold_s: float = Field(default=3600.0, gt=0, le=7 * 86400, description="how long an event keeps the light on")

    @model_validator(mode="after")
    def _ordered(self) -> "TrafficLight":
        for amber, red in (
            (self.amber_mw, self.red_mw),
            (self.amber_ml, self.red_ml),
            (self.amber_pgv_m_s, self.red_pgv_m_s),
        ):
            if amber is not None and red is not None and amber > red:
                raise ValueError("an amber threshold is above its red one")
        return self

    @property
    def has_thresholds(self) -> bool:
        """Whether any is set."""
        return bool(self.mw_limits or self.ml_limits or self.pgv_limits_m_s)

    @property
    def mw_limits(self) -> list[float]:
        """The thresholds in Mw that are set."""
        return [limit for limit in (self.amber_mw, self.red_mw) if limit is not None]

    @property
    def ml_limits(self) -> list[float]:
        """The thresholds in ML that are set, alone or with a ground velocity."""
        joint = [pair[0] for pair in (self.amber_ml_with_pgv, self.red_ml_with_pgv) if pair]
        return [limit for limit in (self.amber_ml, self.red_ml) if limit is not None] + joint

    @property
    def pgv_limits_m_s(self) -> list[float]:
        """The thresholds in ground velocity alone that are set."""
        return [limit for limit in (self.amber_pgv_m_s, self.red_pgv_m_s) if limit is not None]


class Settings(Section):
    """A whole site file. Paths are relative to it."""

    format: Literal[1] = Field(default=1, description="the version of this file's format")
    name: str = Field(min_length=1, max_length=100, description="of the site, as in MQTT topics")
    receivers: str = Field(description="a table, or StationXML")
    responses: str | None = Field(
        default=None, description="StationXML that gives the instruments of a table's receivers"
    )
    velocity: str = Field(description="a table of layers, or a LAS log")
    length_unit: Literal["m", "ft"] = Field(default="m", description="of table columns whose header names no unit")
    volume: Volume
    region: Region = Region()
    signal: Signal = Signal()
    judge: Classification = Classification()
    stack: Stack = Stack()
    sensor: Sensor = Sensor()
    model: Model = Model()
    link: Link = Link()
    recording: RecordingHeaders = RecordingHeaders()
    frame: Layout | None = Field(default=None, description="the layout of the `fixed` wire format")
    local_magnitude: LocalMagnitude = LocalMagnitude()
    traffic_light: TrafficLight = TrafficLight()
    wells: dict[str, Well] = {}
    anchor: Anchor | None = None
    channels: dict[str, str] = Field(default={}, description="a channel's name in the data: RECEIVER.COMPONENT")
