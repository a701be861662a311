"""Reading the labelled events of `--data`. It needs the extra `train`."""

from dataclasses import replace
from pathlib import Path

from edge.site.array import Array
from edge.site.site import Site
from export.classifier.candidates import LabelledRecording
from export.training.labelled import Example, collect, recorded_examples
from export.training.seisbench_format import is_seisbench, seisbench_examples
from firmware_bridge.errors import FracboxError
from firmware_bridge.files.recording import Recording
from fracbox.no_site import Choices, array_without_site, checked_band
from reporting.exchange.reading import read_catalogue


def read_examples(folder: Path, site: Site | None, band_hz: tuple[float, float] | None) -> list[Example]:
    """The examples for the networks: one for each labelled event.

    Args:
        folder: recordings with a picks.csv, or a SeisBench set.
        site: gives the array, if it is known.
        band_hz: of the labelled arrivals; by default the site's.

    Raises:
        FracboxError: if the folder is neither, or cannot be read.
    """
    if band_hz:
        band_hz = checked_band(band_hz)
    elif site:
        band_hz = site.settings.signal.band_hz
    if is_seisbench(folder):
        return collect(folder, seisbench_examples(folder, band_hz))
    if not (folder / "picks.csv").is_file():
        raise FracboxError(f"{folder}: it holds neither picks.csv with recordings, nor a SeisBench set")

    recording = Recording([folder], site.reading if site else None)
    if site and band_hz:
        array = replace(Array.of_site(site), band_hz=band_hz)
    else:
        array = array_without_site(recording, Choices(band_hz))
    return collect(folder, recorded_examples(folder, recording, array))


def read_stretches(folder: Path, band_hz: tuple[float, float] | None) -> list[LabelledRecording]:
    """The examples for the classifier: each unbroken stretch of recording that holds a pick.

    Args:
        folder: recordings with a picks.csv that has all their events.
        band_hz: of the labelled arrivals; by default, one that suits the sample rate.

    Raises:
        FracboxError: if the folder has no picks.csv, or cannot be read.
    """
    if not (folder / "picks.csv").is_file():
        raise FracboxError(f"{folder}: the classifier needs recordings with a picks.csv that has all their events")
    picks_by_event = [event.picks for event in read_catalogue(folder) if event.picks]
    recording = Recording([folder])
    array = array_without_site(recording, Choices(band_hz))

    stretches = []
    for start_ns, end_ns in _unbroken_spans_ns(recording):
        inside = [picks for picks in picks_by_event if start_ns <= picks[0].time_ns < end_ns]
        if inside:
            stretches.append(LabelledRecording(array, recording.window(start_ns, end_ns), inside))
    return stretches


def _unbroken_spans_ns(recording: Recording) -> list[tuple[int, int]]:
    """The files' spans, joined where they overlap, since each channel may have a file of its own."""
    spans_ns: list[tuple[int, int]] = []
    for start_ns, end_ns in sorted(recording.spans_ns()):
        if spans_ns and start_ns < spans_ns[-1][1]:
            joined_start_ns, joined_end_ns = spans_ns.pop()
            spans_ns.append((joined_start_ns, max(joined_end_ns, end_ns)))
        else:
            spans_ns.append((start_ns, end_ns))
    return spans_ns
