"""Training windows from users' own labelled events."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from calibration.synthetics.draws import Chance, Uniform, log_uniform
from calibration.synthetics.instruments import turn_tools
from edge.catalogue.records import Pick
from edge.processing.detection.picking.gather import interpolate_missing, pick_positions
from edge.processing.waveforms.excerpt import condition
from edge.processing.waveforms.traces import Traces, cut, values_at
from edge.site.array import Array
from edge.site.band import compress
from edge.site.site import Site
from export.training.components import NOISE_LENGTH, Pool, make_noise
from export.training.kinds import RECEIVERS
from export.training.stations import Record
from export.training.windows import SyntheticWindows, Windows, gaussian_labels, window_starts
from firmware_bridge.errors import RecordError
from firmware_bridge.files.recording import Recording
from reporting.exchange.reading import read_catalogue

log = logging.getLogger("fracbox")
MAX_EXAMPLE_BYTES = 4_000_000_000
_HELD_OUT_EVERY = 10  # one labelled event in so many chooses among the weights, and is not trained on
_LOUDEST = 6e4  # times the noise, which half precision can hold
_NOWHERE = -1e4  # the onset of an arrival that has no pick
_SYNTHETIC = Chance(0.5)
_MORE_NOISE = Chance(0.5)
_TURN_RAD = Uniform(0, 7)
_LEAST_NOISE = 0.5  # added noise, over the record's own
_STAYS_ABOVE = 4  # an arrival over the added noise


@dataclass(frozen=True)
class Example:
    """One event on the receivers that have a pick of it."""

    traces: np.ndarray  # (receivers, 3, samples), in units of the noise
    onsets: np.ndarray  # (events, 2, receivers), this event first and then any others in view; NaN if unpicked
    real: bool = True  # False for what an analyst has rejected, which is taught as noise


def make_example(traces: Traces, names: Sequence[str], events: Sequence[Sequence[Pick]]) -> Example | None:
    """From the picks of an event and of its neighbours in time. None if no pick lies within the samples."""
    onsets = np.array([pick_positions(picks, names, traces) for picks in events])
    recorded = values_at(traces.present, np.nan_to_num(onsets[0], nan=0))
    keep = (np.isfinite(onsets[0]) & recorded).any(axis=0) & traces.alive
    if not keep.any():
        return None
    first, last = np.flatnonzero(traces.present.any(axis=0))[[0, -1]]
    scaled = np.clip(traces.filtered * traces.gain, -_LOUDEST, _LOUDEST)[keep, :, first : last + 1]
    return Example(scaled.astype(np.float16), onsets[..., keep] - first)


def recorded_examples(folder: Path, recording: Recording, array: Array) -> Iterator[Example | None]:
    """For each event in `folder/picks.csv`. Raises FracboxError."""
    events = [event.picks for event in read_catalogue(folder) if event.picks]
    for warning in array.channel_map().check(recording.rates_hz):
        log.warning("%s", warning)
    spans = [array.span_ns(picks) for picks in events]
    starts, ends = np.array(spans).reshape(-1, 2).T
    for index in sorted(range(len(spans)), key=spans.__getitem__):
        frames = recording.window(*spans[index])
        near = [events[i] for i in np.flatnonzero((starts < ends[index]) & (ends > starts[index])) if i != index]
        yield make_example(condition(frames, array), array.receivers.names, [events[index], *near]) if frames else None


def collect(source: Path, found: Iterator[Example | None]) -> list[Example]:
    """The usable examples, up to the limit on memory. Raises RecordError if there are none."""
    examples = list[Example]()
    unusable = 0
    size = 0
    for example in found:
        if example is None:
            unusable += 1
        elif (size := size + example.traces.nbytes) > MAX_EXAMPLE_BYTES:
            log.warning(
                "%s: only the first %d events fit the limit of %.0f GB", source, len(examples), MAX_EXAMPLE_BYTES / 1e9
            )
            break
        else:
            examples.append(example)
    if not examples:
        raise RecordError(f"{source}: no pick falls on a recorded trace; check the station names and the times")
    log.info("%s: %d labelled events; %d more have no pick on a recorded trace", source, len(examples), unusable)
    return examples


class LabelledWindows:
    """Half labelled and half `synthetic`, so that nothing learnt before is forgotten."""

    def __init__(self, examples: Sequence[Example], synthetic: Windows) -> None:
        self._examples = examples
        self._synthetic = synthetic
        self._noise = Pool(make_noise, 100, 60)

    def draw(self, length: int, gather: bool, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """See `Windows`. Labelled ones are cut anew, turned, flipped, and often sunk in more noise."""
        if _SYNTHETIC(rng):
            return self._synthetic.draw(length, gather, rng)
        example = self._examples[int(rng.integers(len(self._examples)))]
        first = rng.integers(max(len(example.traces) - RECEIVERS, 0) + 1)
        chosen = slice(first, first + RECEIVERS)
        onsets = example.onsets[..., chosen]
        starts = window_starts(interpolate_missing(onsets[0]), False, length, gather, rng)
        window = cut(example.traces[chosen], starts, length).astype(np.float32)
        labels = np.sum(
            [gaussian_labels(np.nan_to_num(onset - starts, nan=_NOWHERE), length) for onset in onsets], axis=0
        )
        labels *= example.real
        recorded = (window != 0).any(axis=1, keepdims=True)
        window = turn_tools(window, np.full(len(window), _TURN_RAD(rng)))
        window *= rng.choice([-1, 1]).astype(np.float32)

        at_arrivals = np.abs(window).max(axis=1) * labels.max(axis=1)
        most = np.median(at_arrivals.max(axis=1)) / _STAYS_ABOVE
        if most > 1 and _MORE_NOISE(rng):
            level = log_uniform(rng, _LEAST_NOISE, most)
            at = rng.integers(NOISE_LENGTH - length)
            noise = self._noise.draw(rng)[: len(window), :, at : at + length]
            window = (window + level * noise * recorded) / np.float32(np.hypot(1, level))

        labels = labels / np.maximum(labels.sum(axis=1, keepdims=True), 1) * recorded
        spare = ((0, RECEIVERS - len(window)), (0, 0), (0, 0))
        return np.pad(compress(window), spare), np.pad(labels, spare)


def as_record(example: Example) -> Record | None:
    """An example of one station, with one event in view and both of its phases picked."""
    if not example.real or example.onsets.shape != (1, 2, 1) or not np.diff(example.onsets.ravel())[0] > 0:
        return None
    return Record(example.traces[0], example.onsets.ravel())


def _mixed_windows(examples: Sequence[Example], site: Site | None) -> Windows:
    """Synthetics with these examples among them: single stations as parts to mix, and arrays as they are."""
    converted = [as_record(example) for example in examples]
    arrays = [example for example, record in zip(examples, converted, strict=True) if record is None]
    synthetic = SyntheticWindows(site, records=[record for record in converted if record])
    return LabelledWindows(arrays, synthetic) if arrays else synthetic


def training_windows(examples: Sequence[Example], site: Site | None) -> tuple[Windows, Windows]:
    """Those to learn from, and those that are held out, each with its own part of the examples."""
    taught = list(examples)
    held_out = slice(_HELD_OUT_EVERY - 1, None, _HELD_OUT_EVERY)
    del taught[held_out]
    return _mixed_windows(taught, site), _mixed_windows(examples[held_out], site)
