"""Recorded files to events, from Python."""

from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path

from edge.catalogue.records import Event
from fracbox.shadowing import naming_shadows

File = str | PathLike[str]


def _paths(records: File | Sequence[File]) -> list[Path]:
    return [Path(records)] if isinstance(records, str | PathLike) else [Path(record) for record in records]


def process(
    site: File, records: File | Sequence[File], *, models: File | None = None, backend: str = "auto"
) -> Iterator[Event]:
    """The located events in recordings of a site, as `fracbox process` finds them.

    Raises FracboxError at once if the site, the recordings or the models cannot be used.
    """
    with naming_shadows():
        from fracbox.jobs import locating_job

    return locating_job(Path(site), _paths(records), Path(models) if models else None, backend).events()


def pick(
    records: File | Sequence[File],
    *,
    band_hz: tuple[float, float] | None = None,
    models: File | None = None,
    backend: str = "auto",
) -> Iterator[Event]:
    """The events in recordings, with picks but no position, as `fracbox pick` finds them.

    Raises FracboxError at once if the recordings, the band or the models cannot be used.
    """
    with naming_shadows():
        from fracbox.jobs import Choices, picking_job

    return picking_job(_paths(records), Choices(band_hz), Path(models) if models else None, backend).events()
