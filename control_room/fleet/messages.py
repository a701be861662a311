"""What boxes publish. Anyone on the broker can write anything, so all of it is checked."""

import json
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from edge.rows import EVENT_COLUMNS, Row
from edge.site.outline import Outline
from firmware_bridge.frames import MAX_CHANNELS, from_iso, iso

MAX_MESSAGE_BYTES = 500_000
Text = Annotated[str, Field(max_length=100)]
Sentence = Annotated[str, Field(max_length=2000)]
Number = Annotated[float, Field(ge=-1e15, le=1e15)]
Light = Literal["green", "amber", "red", "unknown"]
Count = Annotated[int, Field(ge=0, le=2**53)]
Time = Annotated[
    str,
    Field(pattern=r"^(19[7-9]|2[01]\d)\d-\d\d-\d\dT[\d:.]{8,15}Z$"),
    AfterValidator(lambda text: iso(from_iso(text))),
]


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
    picks: list[_Pick] = Field(default=[], max_length=MAX_CHANNELS)
    review: _Review | None = None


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
    light: Light | None = None
    backend: Text | None = None
    model_version: Text | None = None


class _Alert(_Signed):
    light: Light
    reason: Sentence = ""
    magnitude_type: Text = "Mw"
    until: Time | None = None
    thresholds: dict[Text, Number | tuple[Number, Number] | None] = {}


KINDS: dict[str, type[BaseModel]] = {"event": _Event, "status": _Status, "alert": _Alert, "site": Outline}
assert set(EVENT_COLUMNS) <= set(_Event.model_fields)


def parse(kind: str, payload: bytes) -> Row:
    """The known keys of a payload. Raises ValueError."""
    if len(payload) > MAX_MESSAGE_BYTES:
        raise ValueError(f"{len(payload)} bytes, and the limit is {MAX_MESSAGE_BYTES}")
    return dict(json.loads(KINDS[kind].model_validate_json(payload).model_dump_json()))
