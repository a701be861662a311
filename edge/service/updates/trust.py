"""The signed list of releases, by python-tuf."""

from collections.abc import Iterator
from datetime import datetime, timedelta, timezone
from pathlib import Path

from pydantic import ValidationError
from tuf.api import exceptions
from tuf.api.metadata import Metadata, TargetFile, Targets
from tuf.ngclient import FetcherInterface, Updater

from edge.service.updates.releases import FORMAT, KEY, Release, UpdateError
from edge.service.updates.sources import Source

_CLOCK_TOLERANCE = timedelta(days=1)  # by which a release may seem to come from the future


class _Fetcher(FetcherInterface):
    """Lets python-tuf read from a `Source`."""

    def __init__(self, source: Source) -> None:
        self._source = source

    def _fetch(self, url: str) -> Iterator[bytes]:
        try:
            yield from self._source.read(url)
        except FileNotFoundError as error:  # this is how TUF learns that there is no newer root
            raise exceptions.DownloadHTTPError(f"the repository has no {url}", 404) from error
        except OSError as error:
            raise exceptions.DownloadError(str(error)) from error


def signed_releases(
    source: Source, root: Path, cache: Path
) -> tuple[list[Release], dict[str, TargetFile], dict[int, str]]:
    """The releases that the repository has signed.

    Args:
        source: the repository.
        root: its root.json, which gives the trusted keys.
        cache: a folder for the metadata that this box has seen.

    Returns:
        The releases; their files; and for the number of each malformed release, the reason.

    Raises:
        UpdateError: if the repository cannot be read or trusted, or the box's clock is wrong.
    """
    now = datetime.now(timezone.utc)
    targets = _verified_targets(source, root, cache, now)
    listing = targets.unrecognized_fields.get(KEY, {})
    if listing.get("format") != FORMAT:
        raise UpdateError(f"the repository is of format {listing.get('format')}, and this fracbox reads {FORMAT}")

    releases = []
    malformed = {}
    for entry in listing["releases"]:
        try:
            releases.append(Release.model_validate(entry))
        except ValidationError as error:
            value = error.errors()[0]["input"]
            malformed[entry.get("number", 0)] = f"{value!r} is not allowed in it; only plain names of data files are"

    # TUF notices a clock that is ahead. One that is behind would let expired metadata pass.
    latest = max((release.published for release in releases), default=now)
    if latest > now + _CLOCK_TOLERANCE:
        raise UpdateError(
            f"this clock says {now:%Y-%m-%d}, but a release was published on {latest:%Y-%m-%d}; set the clock"
        )
    return releases, targets.targets, malformed


def _verified_targets(source: Source, root: Path, cache: Path, now: datetime) -> Targets:
    """The repository's targets metadata, with each of python-tuf's errors turned into an UpdateError."""
    try:
        cache.mkdir(parents=True, exist_ok=True)
        updater = Updater(str(cache), "metadata/", fetcher=_Fetcher(source), bootstrap=root.read_bytes())
        updater.refresh()
        return Metadata[Targets].from_file(str(cache / "targets.json")).signed
    except exceptions.ExpiredMetadataError as error:
        fix = "run `fracbox release renew`, or set this clock right"
        raise UpdateError(
            f"the repository has expired by this clock, which says {now:%Y-%m-%d %H:%M} UTC ({error}); {fix}"
        ) from error
    except exceptions.BadVersionNumberError as error:
        raise UpdateError(f"the repository is older than one that this box has already seen ({error})") from error
    except exceptions.UnsignedMetadataError as error:
        raise UpdateError(f"the repository is not signed with the keys that {root} trusts ({error})") from error
    except exceptions.RepositoryError as error:
        raise UpdateError(f"the repository's metadata, or {root}, is damaged or altered ({error})") from error
    except (exceptions.DownloadError, OSError) as error:
        raise UpdateError(f"the repository cannot be read: {error}") from error
