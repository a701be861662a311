"""Labelled training windows, mixed from the shelves."""

from collections.abc import Sequence
from functools import partial
from typing import Protocol

import numpy as np

from calibration.synthetics.noise import log_uniform
from edge.site.band import compress
from edge.site.site import Site
from export.training.kinds import RECEIVERS
from export.training.stations import Record, make_real_event, make_real_noise, quiet_parts
from export.training.stock import NOISE_LENGTH, Shelf, Signal, make_decoy, make_event, make_noise

LABEL_WIDTH = np.array([3.0, 4.0], np.float32)  # network samples, P and S
_REAL_SHARE = 0.19  # of the events, and of the noise, where there are records
_SWARM_SHARE = 0.2


class Windows(Protocol):
    """A source of training windows."""

    def draw(self, length: int, gather: bool, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Input (receivers, 3, length) and P and S labels (receivers, 2, length).

        A `gather` is for a network that looks across receivers; otherwise each stands alone.
        """
        ...


def bells(onset: np.ndarray, length: int, blur: tuple[float, float] = (1.0, 1.0)) -> np.ndarray:
    """Gaussian labels (receivers, 2, length) at onsets (2, receivers), `blur` times as wide as usual."""
    width = LABEL_WIDTH * np.array(blur, np.float32)
    apart = (np.arange(length, dtype=np.float32) - onset.T.astype(np.float32)[..., None]) / width[:, None]
    return np.exp(-0.5 * np.minimum(apart**2, 60))


def _loudness(event: Signal, rng: np.random.Generator) -> float:
    if event.loudness:
        return log_uniform(rng, *event.loudness)
    return log_uniform(rng, 1.3, 14) if rng.random() < 0.6 else log_uniform(rng, 8, 2500)


def add_signal(window: np.ndarray, part: Signal, cut: np.ndarray, gain: np.ndarray) -> None:
    """Add `part` to a window whose first sample is at `cut` (receivers,) on the part's clock."""
    length, size = window.shape[-1], part.traces.shape[-1]
    for traces, starts in zip(part.traces, (part.start - cut).tolist(), strict=True):
        for receiver, start in enumerate(starts):
            first, last = max(start, 0), min(start + size, length)
            if first < last:
                window[receiver, :, first:last] += gain[receiver] * traces[receiver, :, first - start : last - start]


def window_starts(
    onset: np.ndarray, scattered: bool, length: int, gather: bool, rng: np.random.Generator
) -> np.ndarray:
    """Where each receiver's window starts: level, or along an imperfectly predicted arrival."""
    count = onset.shape[1]
    if not gather:
        along = onset[rng.integers(2)]
        return np.round(along - rng.uniform(-0.1, 1, count) * length).astype(int)
    gap = float((onset[1] - onset[0]).max())
    both = gap < 0.7 * length and rng.random() < 0.8
    along = onset.mean(axis=0) if both else onset[rng.integers(2)]
    if not scattered and np.abs(np.diff(along)).max() < 25 and rng.random() < 0.15:
        along = np.full(count, along.mean())
    else:
        x = np.linspace(-1, 1, count)
        along = along + log_uniform(rng, 0.5, 10) * (rng.normal() * x + 0.5 * rng.normal() * x**2)
        along += rng.normal(0, log_uniform(rng, 1, 12) if scattered else log_uniform(rng, 0.1, 1.5), count)
    room = 0.42 * length - (gap / 2 if both else 0)
    return np.round(along - length / 2 + rng.uniform(-room, room)).astype(int)


def _visibility(snr: np.ndarray, gather: bool, scattered: bool) -> np.ndarray:
    """Label height (2, receivers): nothing is asked of an arrival that cannot be seen."""
    if gather and not scattered:
        padded = np.pad(snr**2, ((0, 0), (2, 2)), mode="edge")
        around = np.sqrt(sum(padded[:, i : i + RECEIVERS] for i in range(5)) / 5)
        snr = np.maximum(snr, 1.2 * around) * (snr > 0)
    return np.clip((snr - 1.0) / 1.0, 0, 1)


def _labels(power: np.ndarray, event: Signal, cut: np.ndarray, gain: np.ndarray, gather: bool) -> np.ndarray:
    """Labels of one event, judged against the noise or coda (`power`) just ahead of each onset."""
    assert event.onset is not None and event.peak is not None
    length, onset = power.shape[-1], event.onset - cut
    ahead = np.clip(onset.astype(int)[..., None] + np.arange(-26, -2), 0, length - 1)
    floor = np.sqrt(np.maximum(power[np.arange(RECEIVERS)[:, None], ahead].mean(axis=-1) / 3, 1))
    snr = np.linalg.norm(event.peak * gain[..., 0], axis=-1) / floor
    return bells(onset, length, event.blur) * _visibility(snr, gather, event.scattered).T[..., None].astype(np.float32)


class SyntheticWindows:
    """Windows of noise with events, swarms, decoys, dead channels and gaps."""

    def __init__(
        self,
        site: Site | None = None,
        reuse: float = 24.0,
        noise: np.ndarray | None = None,
        records: Sequence[Record] = (),
    ) -> None:
        """`noise` is a site's own, (receivers, 3, samples) at unit level; half of the windows then lie in it.

        `records` are real ones, which then give some of the events and some of the noise.
        """
        quiet = quiet_parts(records)
        self._real_events = Shelf(partial(make_real_event, records=records), 400, reuse * 1.5) if records else None
        self._real_noise = Shelf(partial(make_real_noise, quiet=quiet), 60, reuse * 4) if quiet else None
        self._events = Shelf(partial(make_event, site=site), 2000, reuse * 1.5)
        self._decoys = Shelf(make_decoy, 500, reuse)
        self._noise = Shelf(partial(make_noise, recorded=noise), 300, reuse * 4)

    def _event(self, rng: np.random.Generator) -> Signal:
        shelf = self._real_events if self._real_events and rng.random() < _REAL_SHARE else self._events
        return shelf.draw(rng)

    def _background(self, rng: np.random.Generator) -> np.ndarray:
        shelf = self._real_noise if self._real_noise and rng.random() < _REAL_SHARE else self._noise
        return shelf.draw(rng)

    def draw(self, length: int, gather: bool, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """See `Windows`."""
        first = rng.integers(NOISE_LENGTH - length)
        window = self._background(rng)[rng.permutation(RECEIVERS), :, first : first + length]
        alive = self._alive(rng)
        gain = rng.lognormal(0, rng.uniform(0, 0.35), (RECEIVERS, 3, 1)).astype(np.float32) * alive
        gain[rng.random(RECEIVERS) < 0.05] *= rng.uniform(0.05, 0.4)  # a loud level
        event = self._event(rng)
        assert event.onset is not None
        cut = window_starts(event.onset, event.scattered, length, gather, rng)
        # Far-flung receivers do not vouch for each other, and in a string a tool may be loose.
        deaf = rng.random((RECEIVERS, 1, 1)) < (rng.uniform(0, 0.7) if event.scattered else rng.choice([0, 0, 0.1]))
        loudness = _loudness(event, rng)
        placed = [(event, cut, gain * ~deaf * loudness)] if rng.random() < 0.85 else []
        for _ in range(rng.integers(1, 4) * (rng.random() < _SWARM_SHARE)):
            # A swarm: the same patch slips again, or one beside it does, within the first one's coda.
            lag = rng.choice([-1, 1]) * log_uniform(rng, 14, length) + np.linspace(-1, 1, RECEIVERS) * rng.normal(0, 4)
            again = gain * ~deaf * loudness * log_uniform(rng, 0.15, 3) * rng.normal(0, 1, (1, 3, 1)).astype(np.float32)
            placed.append((event, cut + np.rint(lag).astype(int), again))
        for _ in range(rng.choice(3, p=[0.7, 0.25, 0.05])):
            # A neighbour in time: along much the same moveout, perhaps only its coda in view.
            other = self._events.draw(rng)
            assert other.onset is not None
            near = window_starts(other.onset, other.scattered, length, gather, rng) + rng.integers(
                -length // 2, length + 300
            )
            placed.append((other, near, gain * min(_loudness(other, rng), 2500)))
        for _ in range(rng.choice(3, p=[0.8, 0.1, 0.1]) * (event.scattered or not gather)):
            # Arrivals of other events, which line up with nothing.
            other = self._events.draw(rng)
            assert other.onset is not None
            anywhere = other.onset[rng.integers(2)].astype(int) - rng.integers(-length // 2, length, RECEIVERS)
            placed.append((other, anywhere, gain * log_uniform(rng, 2, 20)))
        for placing in placed:
            add_signal(window, *placing)
        labels = np.zeros((RECEIVERS, 2, length), np.float32)
        power = np.square(window).sum(axis=1)
        for placing in placed:
            labels += _labels(power, *placing, gather)
        for _ in range(rng.choice(3, p=[0.62, 0.3, 0.08])):
            at = cut - cut[rng.integers(RECEIVERS)] - rng.integers(-100, length - 20)
            add_signal(window, self._decoys.draw(rng), at, gain * log_uniform(rng, 4, 1000))
        # The box's measure of the noise is rough, and too high in a record that is mostly event.
        window *= (
            alive * rng.lognormal(0, 0.2) * rng.choice([-1, 1]) * (rng.uniform(0.15, 0.8) if rng.random() < 0.07 else 1)
        )
        self._spoil(window, labels, cut if gather else np.zeros(RECEIVERS, int), rng)
        order = slice(None, None, rng.choice([-1, 1]))
        labels /= np.maximum(labels.sum(axis=1, keepdims=True), 1)
        return compress(window[order][:, [0, 1, 2] if rng.random() < 0.5 else [1, 0, 2]]), labels[order]

    @staticmethod
    def _alive(rng: np.random.Generator) -> np.ndarray:
        alive = (rng.random((RECEIVERS, 3, 1)) > 0.015) & (rng.random((RECEIVERS, 1, 1)) > 0.02)
        if rng.random() < 0.06:
            alive[rng.random(RECEIVERS) < rng.choice([0.5, 1]), :2] = False  # vertical-only receivers
        return alive.astype(np.float32)

    @staticmethod
    def _spoil(window: np.ndarray, labels: np.ndarray, cut: np.ndarray, rng: np.random.Generator) -> None:
        """Blank a record's start or end, or a gap, as the box blanks them."""
        if rng.random() > 0.2:
            return
        length = window.shape[-1]
        time = np.arange(length) + (cut - cut[rng.integers(RECEIVERS)])[:, None] - rng.integers(length)
        kind = rng.random()
        blank = time < 0 if kind < 0.45 else time > 0 if kind < 0.7 else (time > 0) & (time < rng.integers(5, 300))
        if kind > 0.85:
            blank &= rng.random((RECEIVERS, 1)) < 0.3
        window *= ~blank[:, None]
        labels *= ~blank[:, None]
