"""The file that holds a calibration's posterior."""

import json
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from calibration.sitefile.text import read_unicode
from edge.catalogue.csv_files import replacing
from edge.site.posterior import LAYER_PARAMETERS, ModelPosterior
from firmware_bridge.errors import SiteError

POSTERIOR_FILE = "posterior.json"
_FORMAT = 1
_STATICS = ("static_p_s", "static_s_s")
_DECIMALS = 6
_MAX_BYTES = 20_000_000
_FIX = "calibrate again, or remove posterior under [model] in the site file"

_Changes = list[Annotated[float, Field(ge=-10, le=10)]]


class _Contents(BaseModel):
    """Each draw has a list of changes for each of `LAYER_PARAMETERS` by layer, and for both statics by station."""

    model_config = ConfigDict(allow_inf_nan=False)

    format: Literal[1]
    top_m: list[float] = Field(min_length=1)
    stations: list[str] = Field(min_length=1)
    shots_m: list[tuple[float, float, float]] = Field(min_length=1)
    draws: list[dict[str, _Changes]] = Field(min_length=1)

    @model_validator(mode="after")
    def _complete(self) -> "_Contents":
        lengths = dict.fromkeys(LAYER_PARAMETERS, len(self.top_m)) | dict.fromkeys(_STATICS, len(self.stations))
        for number, draw in enumerate(self.draws, start=1):
            for key, length in lengths.items():
                if len(draw.get(key, ())) != length:
                    raise ValueError(f"draw {number} must have {length} values of {key}")
        return self


def read_posterior(path: Path) -> ModelPosterior:
    """Read a file that `write_posterior` wrote. Raises SiteError."""
    if not path.is_file():
        raise SiteError(f"{path}: there is no such file; copy it along with the calibrated site, {_FIX}")
    try:
        contents = _Contents.model_validate_json(read_unicode(path, _MAX_BYTES))
    except ValidationError as error:
        fault = error.errors()[0]
        if fault["loc"] == ("format",) and isinstance(fault["input"], int) and fault["input"] > _FORMAT:
            raise SiteError(
                f"{path}: format {fault['input']} needs a newer fracbox; this one reads {_FORMAT}"
            ) from error
        place = "".join(f"{part}: " for part in fault["loc"])
        raise SiteError(f"{path}: {place}{fault['msg'].removeprefix('Value error, ')}; {_FIX}") from error
    return ModelPosterior(
        top_m=np.array(contents.top_m),
        stations=tuple(contents.stations),
        shots_m=np.array(contents.shots_m),
        layer_changes=np.array([[draw[key] for key in LAYER_PARAMETERS] for draw in contents.draws]),
        static_changes_s=np.array([[draw[key] for key in _STATICS] for draw in contents.draws]),
    )


def write_posterior(posterior: ModelPosterior, path: Path) -> None:
    """Write it as JSON. Raises StateError."""
    layer_changes = posterior.layer_changes.round(_DECIMALS).tolist()
    static_changes_s = posterior.static_changes_s.round(_DECIMALS).tolist()
    draws = [
        dict(zip(LAYER_PARAMETERS + _STATICS, of_layers + of_statics, strict=True))
        for of_layers, of_statics in zip(layer_changes, static_changes_s, strict=True)
    ]
    contents = {
        "format": _FORMAT,
        "top_m": posterior.top_m.tolist(),
        "stations": posterior.stations,
        "shots_m": posterior.shots_m.tolist(),
        "draws": draws,
    }
    with replacing(path) as file:
        file.write(json.dumps(contents) + "\n")
