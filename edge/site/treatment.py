"""The stages of a treatment, as far as a site's tables give them."""

from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from firmware_bridge.frames import from_iso, iso

MAX_STAGES = 500  # of a site; with the next, it bounds the site topic's payload
MAX_PERFORATIONS = 5000
Point = tuple[float, float, float]  # east, north and depth
Time = Annotated[
    str,
    Field(pattern=r"^(19[7-9]|2[01]\d)\d-\d\d-\d\dT[\d:.]{8,15}Z$"),
    AfterValidator(lambda text: iso(from_iso(text))),
]


class Stage(BaseModel):
    """A frac stage. With no `start` it has only a location. With no `end` it lasts until the next one starts."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    name: str = Field(min_length=1, max_length=210)
    well: str | None = None
    perforations: tuple[Point, ...] = Field(default=(), max_length=MAX_PERFORATIONS)
    start: Time | None = None
    end: Time | None = None
