"""What a release is. The list of releases is signed, as part of the repository's targets metadata."""

import hashlib
from collections.abc import Sequence
from typing import Annotated

from pydantic import AwareDatetime, BaseModel, Field

from firmware_bridge.errors import FracboxError

FORMAT = 1
KEY = "fracbox"  # of the list, in the targets metadata

# The names in an installed release's folder.
BUNDLE = "bundle"
SITE = "site"
BASIS = "basis.json"  # what the site's own files held when the release's calibration came

MAX_FILE_BYTES = 100_000_000  # so that no release can fill a box's disk
MAX_RELEASE_BYTES = 300_000_000

# Data and ONNX only, with no folder in the name.
DataName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,80}\.(onnx|weights|npz|json|toml|csv)$")]
Sha256 = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
Files = Annotated[dict[DataName, Sha256], Field(max_length=64)]


class UpdateError(FracboxError):
    """An update did not happen; the running model stays."""


class UnfitReleaseError(UpdateError):
    """The release itself is at fault, so it is not tried again."""


def _digest(files: dict[str, str]) -> str:
    listing = repr(sorted(files.items()))
    return hashlib.sha256(listing.encode()).hexdigest()[:16]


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
        return {_digest(files) for files in (self.bundle, self.calibration) if files}

    def is_for(self, site: str | None, box: str | None) -> bool:
        """Whether it is aimed at the box of these names."""
        return self.site in (None, site) and self.box in (None, box)


def newest(releases: Sequence[Release], active: Release | None) -> Release | None:
    """The last release after the active one, with any part that it lacks taken from those before it.

    Args:
        releases: those that the box may install.
        active: the one that it runs, if any.
    """
    active_number = active.number if active else 0
    later = [release for release in releases if release.number > active_number]
    if not later:
        return None
    newest_first = sorted(later, key=lambda release: -release.number)
    if active:
        newest_first.append(active)
    bundle = next((release.bundle for release in newest_first if release.bundle), {})
    calibration = next((release.calibration for release in newest_first if release.calibration), {})
    return newest_first[0].model_copy(update={"bundle": bundle, "calibration": calibration})
