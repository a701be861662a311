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

_CLOCK_SLACK = timedelta(days=1)


class _Fetcher(FetcherInterface):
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
    """The releases, their files, and the releases that are malformed with the reason. Raises UpdateError."""
    now = datetime.now(timezone.utc)
    try:
        cache.mkdir(parents=True, exist_ok=True)
        Updater(str(cache), "metadata/", fetcher=_Fetcher(source), bootstrap=root.read_bytes()).refresh()
        targets = Metadata[Targets].from_file(str(cache / "targets.json")).signed
    except exceptions.ExpiredMetadataError as error:
        mend = "run `fracbox release renew`, or set this clock right"
        raise UpdateError(
            f"the repository has expired by this clock, which says {now:%Y-%m-%d %H:%M} UTC ({error}); {mend}"
        ) from error
    except exceptions.BadVersionNumberError as error:
        raise UpdateError(f"the repository is older than one that this box has already seen ({error})") from error
    except exceptions.UnsignedMetadataError as error:
        raise UpdateError(f"the repository is not signed with the keys that {root} trusts ({error})") from error
    except exceptions.RepositoryError as error:
        raise UpdateError(f"the repository's metadata, or {root}, is damaged or altered ({error})") from error
    except (exceptions.DownloadError, OSError) as error:
        raise UpdateError(f"the repository cannot be read: {error}") from error
    listing = targets.unrecognized_fields.get(KEY, {})
    if listing.get("format") != FORMAT:
        raise UpdateError(f"the repository is of format {listing.get('format')}, and this fracbox reads {FORMAT}")
    releases, malformed = [], {}
    for entry in listing["releases"]:
        try:
            releases.append(Release.model_validate(entry))
        except ValidationError as error:
            fault = error.errors()[0]
            malformed[entry.get("number", 0)] = (
                f"{fault['input']!r} is not allowed in it; only plain names of data files are"
            )
    # TUF notices a clock that is ahead. One that is behind would let expired metadata pass.
    if (latest := max((release.published for release in releases), default=now)) > now + _CLOCK_SLACK:
        raise UpdateError(
            f"this clock says {now:%Y-%m-%d}, but a release was published on {latest:%Y-%m-%d}; set the clock"
        )
    return releases, targets.targets, malformed
