"""Recorded files to events, from Python."""

from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path

from edge.catalogue.records import Event
from fracbox.shadowing import naming_shadows

File = str | PathLike[str]


def _paths(records: File | Sequence[File]) -> list[Path]:
    if isinstance(records, str | PathLike):
        return [Path(records)]
    return [Path(record) for record in records]


def process(
    site: File, records: File | Sequence[File], *, models: File | None = None, backend: str = "auto"
) -> Iterator[Event]:
    """The located events in recordings of a site, as `fracbox process` finds them.

    Args:
        site: the site file.
        records: recorded files, or folders of them.
        models: a model bundle in place of the default.
        backend: what runs the networks: "auto", "cpu", "cuda" or "tensorrt".

    Raises:
        FracboxError: at once, if the site, the recordings or the models cannot be used.
    """
    with naming_shadows():
        from fracbox.jobs import locating_job

    bundle = Path(models) if models else None
    job = locating_job(Path(site), _paths(records), bundle, backend)
    return job.events()


def pick(
    records: File | Sequence[File],
    *,
    band_hz: tuple[float, float] | None = None,
    models: File | None = None,
    backend: str = "auto",
) -> Iterator[Event]:
    """The events in recordings, with picks but no position, as `fracbox pick` finds them.

    Args:
        records: recorded files, or folders of them.
        band_hz: the band of the arrivals; by default, one that suits the sample rate.
        models: a model bundle in place of the default.
        backend: what runs the networks: "auto", "cpu", "cuda" or "tensorrt".

    Raises:
        FracboxError: at once, if the recordings, the band or the models cannot be used.
    """
    with naming_shadows():
        from fracbox.jobs import picking_job
        from fracbox.no_site import Choices

    bundle = Path(models) if models else None
    job = picking_job(_paths(records), Choices(band_hz), bundle, backend)
    return job.events()
