"""Reading the labelled events of `--data`. It needs the extra `train`."""

from dataclasses import replace
from pathlib import Path

from edge.site.array import Array
from edge.site.site import Site
from export.classifier.candidates import Labelled
from export.training.labelled import Example, collect, recorded_examples
from export.training.seisbench_format import is_seisbench, seisbench_examples
from firmware_bridge.errors import FracboxError
from firmware_bridge.files.recording import Recording
from fracbox.jobs import Choices, array_without_site, checked_band
from reporting.exchange.reading import read_catalogue


def read_examples(folder: Path, site: Site | None, band_hz: tuple[float, float] | None) -> list[Example]:
    """For the networks: each event of a folder with a picks.csv, or of a SeisBench set. Raises FracboxError."""
    band_hz = checked_band(band_hz) if band_hz else site.settings.signal.band_hz if site else None
    if is_seisbench(folder):
        return collect(folder, seisbench_examples(folder, band_hz))
    if not (folder / "picks.csv").is_file():
        raise FracboxError(f"{folder}: it holds neither picks.csv with recordings, nor a SeisBench set")
    recording = Recording([folder], site.reading if site else None)
    array = (
        replace(Array.of_site(site), band_hz=band_hz)
        if site and band_hz
        else array_without_site(recording, Choices(band_hz))
    )
    return collect(folder, recorded_examples(folder, recording, array))


def read_stretches(folder: Path, band_hz: tuple[float, float] | None) -> list[Labelled]:
    """For the judge: each unbroken stretch of a folder's recordings that holds a pick."""
    if not (folder / "picks.csv").is_file():
        raise FracboxError(f"{folder}: the judge needs recordings with a picks.csv that has all their events")
    events, recording = [event.picks for event in read_catalogue(folder) if event.picks], Recording([folder])
    array, spans, stretches = array_without_site(recording, Choices(band_hz)), list[tuple[int, int]](), []
    for start_ns, end_ns in sorted(recording.spans_ns()):  # each channel may have a file of its own
        if spans and start_ns < spans[-1][1]:
            spans[-1] = spans[-1][0], max(spans[-1][1], end_ns)
        else:
            spans.append((start_ns, end_ns))
    for start_ns, end_ns in spans:
        if inside := [picks for picks in events if start_ns <= picks[0].time_ns < end_ns]:
            stretches.append(Labelled(array, recording.window(start_ns, end_ns), inside))
    return stretches
