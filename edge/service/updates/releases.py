"""What a release is. The list of releases is signed, as part of the repository's targets metadata."""

import hashlib
from collections.abc import Sequence
from typing import Annotated

from pydantic import AwareDatetime, BaseModel, Field

from firmware_bridge.errors import FracboxError

FORMAT = 1
KEY = "fracbox"  # of the list, in the targets metadata
BUNDLE, SITE = "bundle", "site"
BASIS = "basis.json"  # beside an installed release: what the site's own files held when its calibration came
MAX_FILE_BYTES, MAX_RELEASE_BYTES = 100_000_000, 300_000_000
# Data and ONNX only, with no folder in the name.
DataName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,80}\.(onnx|weights|npz|json|toml|csv)$")]
Files = Annotated[
    dict[DataName, Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]], Field(max_length=64)
]  # name: SHA-256


class UpdateError(FracboxError):
    """An update did not happen; the running model stays."""


class UnfitReleaseError(UpdateError):
    """The release itself is at fault, so it is not tried again."""


class Release(BaseModel):
    """A model bundle, a site calibration or both, for one box, one site or all."""

    number: int = Field(ge=1)
    published: AwareDatetime
    site: str | None = None
    box: str | None = None
    bundle: Files = {}
    calibration: Files = {}

    @property
    def parts(self) -> set[str]:
        """A digest of its bundle, and one of its calibration, where it has them."""
        held = filter(None, (self.bundle, self.calibration))
        return {hashlib.sha256(repr(sorted(files.items())).encode()).hexdigest()[:16] for files in held}

    def is_for(self, site: str | None, box: str | None) -> bool:
        """Whether it is aimed at this box."""
        return self.site in (None, site) and self.box in (None, box)


def newest(releases: Sequence[Release], active: Release | None) -> Release | None:
    """The last of the releases after the `active` one, with any part that it lacks taken from those before."""
    later = sorted((r for r in releases if r.number > (active.number if active else 0)), key=lambda r: -r.number)
    if not later:
        return None
    chain = [*later, *([active] if active else [])]
    return later[0].model_copy(
        update={
            part: next((getattr(r, part) for r in chain if getattr(r, part)), {}) for part in ("bundle", "calibration")
        }
    )
