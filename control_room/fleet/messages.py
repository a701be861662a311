"""What boxes publish. Anyone on the broker can write anything, so all of it is checked."""

import json
from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import (
    AwareDatetime,
    BaseModel,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    field_serializer,
    field_validator,
    model_serializer,
    model_validator,
)

from edge.catalogue.columns import EVENT_COLUMNS, PICK_DETAIL_COLUMNS
from edge.catalogue.rows import Row
from edge.service.operator.commands import MOST_MOTIONS
from edge.site.outline import Outline
from edge.site.treatment import Time
from firmware_bridge.frames import MAX_RECEIVERS, iso, to_ns

MAX_MESSAGE_BYTES = 2_000_000  # enough for the site of the largest array, with an alias for each channel
Text = Annotated[str, Field(max_length=100)]
Sentence = Annotated[str, Field(max_length=2000)]
Number = Annotated[float, Field(ge=-1e15, le=1e15)]
Light = Literal["green", "amber", "red", "unknown"]
Count = Annotated[int, Field(ge=0, le=2**53)]


def _without_empty(row: Row, optional_keys: Sequence[str]) -> Row:
    return {key: value for key, value in row.items() if value is not None or key not in optional_keys}


class _Message(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class _Pick(_Message):
    station: Text
    phase: Literal["P", "S"]
    time: Time
    sigma_s: Number | None = None
    probability: Number | None = None
    deviation: Number | None = None
    snr_db: Number | None = None
    residual_s: Number | None = None
    channel: Text | None = None
    method: Text | None = None
    polarity: Literal[-1, 1] | None = None
    wave: Literal["SH", "SV"] | None = None
    second_time: Time | None = None
    second_sigma_s: Number | None = None
    second_residual_s: Number | None = None

    @model_serializer(mode="wrap")
    def _without_empty_details(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """As in the payload, those keys are there only if they have a value."""
        return _without_empty(serialize(self), PICK_DETAIL_COLUMNS)


class _Mechanism(_Message):
    strike_deg: Number
    dip_deg: Number
    rake_deg: Number
    m_nn: float | None = None
    m_ee: float | None = None
    m_dd: float | None = None
    m_ne: float | None = None
    m_nd: float | None = None
    m_ed: float | None = None
    uncertainty_deg: Number | None = None


class _Estimate(_Message):
    locator: Text
    east_m: Number
    north_m: Number
    depth_m: Number
    confidence: Number | None = None


class _Review(_Message):
    id: Text
    analysts: Count
    fault: Sentence | None = None
    by: list[Text] = Field(default=[], max_length=100)
    undo: bool = False


class _Event(_Message):
    catalogue: Text = ""
    sequence: Count
    revision: Count = 0
    event_id: Text
    time: Time
    east_m: Number
    north_m: Number
    depth_m: Number
    sigma_east_m: Number | None = None
    sigma_north_m: Number | None = None
    sigma_depth_m: Number | None = None
    mw: Annotated[float, Field(ge=-20, le=20)] | None = None
    sigma_mw: Number | None = None
    ml: Annotated[float, Field(ge=-20, le=20)] | None = None
    confidence: Annotated[float, Field(ge=0, le=1)] | None = None
    flags: list[Text] = Field(default=[], max_length=20)
    corner_hz: Number | None = None
    pgv_m_s: Number | None = None
    n_p: Count | None = None
    n_s: Count | None = None
    rms_s: Number | None = None
    cov_east_north_m2: Number | None = None
    cov_east_depth_m2: Number | None = None
    cov_north_depth_m2: Number | None = None
    model_version: Text | None = None
    locator: Text | None = None
    estimates: list[_Estimate] = Field(default=[], max_length=10)
    picks: list[_Pick] = Field(default=[], max_length=2 * MAX_RECEIVERS)
    review: _Review | None = None
    mechanism: _Mechanism | None = None
    picks_left_out: Count | None = None

    @model_serializer(mode="wrap")
    def _without_empty_options(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """As in the payload, those keys are there only if they have a value."""
        return _without_empty(serialize(self), ("mechanism", "picks_left_out"))


class _OperatorNote(_Message):
    by: Text
    reason: Sentence


class _CoveringWork(_OperatorNote):
    work_id: Text


class _Work(_CoveringWork):
    start: Time
    end: Time
    state: Text


class _Action(_OperatorNote):
    catalogue: Text = ""
    sequence: Count
    command_id: Text
    time: Time
    action: Text
    refusal: Sentence | None = None
    motion_ids: list[Text] = Field(default=[], max_length=MOST_MOTIONS)
    work_id: Text | None = None
    start: Time | None = None
    end: Time | None = None


class _Motion(_Message):
    catalogue: Text = ""
    sequence: Count
    revision: Count = 0
    motion_id: Text
    time: Time
    end: Time
    state: Literal["open", "explained", "unexplained"]
    pgv_m_s: Number | None = None
    station: Text = ""
    receivers: Count = 0
    clipped: bool = False
    event_id: Text | None = None
    kind: Text | None = None
    back_azimuth_deg: Number | None = None
    command_id: Text | None = None
    dismissal: _OperatorNote | None = None
    planned_work: _CoveringWork | None = None


class PumpSample(_Message):
    """One reading of the pumps. It needs a pressure, a rate or a proppant concentration."""

    time: AwareDatetime = Field(description="ISO 8601, with Z or an offset")
    pressure_mpa: Annotated[float, Field(ge=-10, le=300)] | None = None
    rate_m3_min: Annotated[float, Field(ge=-60, le=60)] | None = Field(default=None, description="of slurry")
    proppant_kg_m3: Annotated[float, Field(ge=-100, le=4000)] | None = None
    stage: Text | None = Field(default=None, description="the name of the stage that is being pumped")

    @field_validator("stage", mode="before")
    @classmethod
    def _number_as_name(cls, stage: object) -> object:
        return str(stage) if type(stage) is int else stage

    @model_validator(mode="after")
    def _says_something(self) -> "PumpSample":
        if (self.pressure_mpa, self.rate_m3_min, self.proppant_kg_m3) == (None, None, None):
            raise ValueError("it has no pressure_mpa, rate_m3_min or proppant_kg_m3")
        if not 1970 < self.time.year < 2200:
            raise ValueError("its time is not between 1971 and 2199")
        return self

    @field_serializer("time")
    def _in_utc(self, time: datetime) -> str:
        return iso(to_ns(time))


class _Sent(_Message):
    catalogue: Text
    last_sequence: Count


class _Clock(_Message):
    offset_s: Annotated[float, Field(ge=-2e9, le=2e9)] | None = None


class _Signed(_Message):
    instance: Text | None = None
    time: Text | None = None


class _Status(_Signed):
    state: Literal["ok", "degraded", "blind", "offline"]
    problems: list[Sentence] = Field(default=[], max_length=100)
    catalogue: Text = ""
    last_sequence: Count = 0
    outbox: Count = 0
    lag_s: Number | None = None
    coverage: Number | None = None
    channels: dict[Text, list[Text]] = {}
    detectable_mw: Number | None = None
    noise_m_s: dict[Text, Number] = {}
    noise_counts: dict[Text, Number] = {}
    clock: _Clock = _Clock()
    motions: _Sent | None = None
    actions: _Sent | None = None
    light: Light | None = None
    backend: Text | None = None
    model_version: Text | None = None


class _Alert(_Signed):
    light: Light
    reason: Sentence = ""
    may_be_too_low: bool = False
    planned_work: list[_Work] | None = None  # None from an earlier release, and in a last will
    magnitude_type: Text = "Mw"
    until: Time | None = None
    event_id: Text | None = None
    motion_id: Text | None = None
    thresholds: dict[Text, Number | tuple[Number, Number] | None] = {}


KINDS: dict[str, type[BaseModel]] = {
    "event": _Event,
    "status": _Status,
    "alert": _Alert,
    "site": Outline,
    "motion": _Motion,
    "action": _Action,
    "pump": PumpSample,
}
assert set(EVENT_COLUMNS) <= set(_Event.model_fields)


def parse(kind: str, payload: bytes) -> Row:
    """The known keys of a payload. Raises ValueError."""
    if len(payload) > MAX_MESSAGE_BYTES:
        raise ValueError(f"{len(payload)} bytes, and the limit is {MAX_MESSAGE_BYTES}")
    return dict(json.loads(KINDS[kind].model_validate_json(payload).model_dump_json()))
