"""What the pickers are tried on, and how they are scored. Times are in network samples."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from calibration.synthetics.noise import at_event_snr, composite
from edge.processing.detection.picking.gather import interpolate_missing
from edge.processing.waveforms.traces import cut
from edge.site.array import Array
from export.training.components import band_pass, make_event
from export.training.kinds import RECEIVERS
from export.training.labelled import collect, recorded_examples
from export.training.windows import add_signal
from firmware_bridge.files.recording import Recording
from fracbox.no_site import Choices, array_without_site

GATHERS = 60
LENGTH = 1024
HIT = 10  # a pick within so many samples of the truth is right
LEVELS = {"clean": 30, "10 dB": 10, "5 dB": 5, "2 dB": 2}
_S_WITHIN = 960  # of a real window, so that the MD-Nets see it too
Picker = Callable[[np.ndarray], np.ndarray]  # a gather in units of the noise, to picks (2, receivers) or NaN
Trial = tuple[np.ndarray, np.ndarray]  # a gather, and its true onsets


def gathers(snr_db: float, seed: int = 77_000) -> list[Trial]:
    """The same events at every level, cut roughly along their arrivals, with their onsets."""
    rng = np.random.default_rng(seed)
    out = []
    while len(out) < GATHERS:
        event = make_event(rng)
        if np.ptp(event.onset, axis=0).max() > 400:
            continue
        starts = np.rint(event.onset.mean(axis=0) - rng.uniform(500, 650) + rng.normal(0, 1, RECEIVERS)).astype(int)
        clean = np.zeros((RECEIVERS, 3, LENGTH), np.float32)
        onset = event.onset - starts
        time = np.arange(LENGTH)
        add_signal(clean, event, starts, np.ones((RECEIVERS, 1, 1), np.float32))
        noise = band_pass(composite(RECEIVERS, 2 * LENGTH + 512, 0.025, rng), rng)[..., -LENGTH:]
        noisy = np.array(
            [
                at_event_snr(c, n, (time > p - 100) & (time < s + 100), snr_db)
                for c, n, p, s in zip(clean, noise, *onset, strict=True)
            ]
        )
        out.append((noisy / noisy[..., :190].std(axis=-1, keepdims=True), onset))
    return out


def real_gathers(records: Path, truth: Path, band_hz: tuple[float, float]) -> list[Trial]:
    """Each event of `truth/picks.csv`, cut about its P waves. An onset that has no pick, or lies outside, is NaN."""
    recording = Recording([records])
    rng = np.random.default_rng(0)
    trials = []
    array: Array = array_without_site(recording, Choices(band_hz))
    for example in collect(truth, recorded_examples(truth, recording, array)):
        onset = example.onsets[0]
        starts = np.rint(interpolate_missing(onset)[0] - rng.uniform(200, 350)).astype(int)
        onset = np.where(onset - starts < _S_WITHIN, onset - starts, np.nan)
        trials.append((cut(example.traces, starts, LENGTH).astype(np.float32), onset))
    return trials


def misses(pick: Picker, trials: list[Trial]) -> tuple[np.ndarray, np.ndarray]:
    """How far off each pick is (2, picks), NaN where none is made; and which of them have a true onset."""
    miss = np.abs(np.hstack([pick(gather) - onset for gather, onset in trials]))
    return miss, np.isfinite(np.hstack([onset for _, onset in trials]))


def f1(miss: np.ndarray) -> float:
    """Of P and S together."""
    return 2 * np.count_nonzero(miss < HIT) / (np.isfinite(miss).sum() + miss.size)
