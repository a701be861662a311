"""Labelled training windows, mixed from the pools."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from calibration.synthetics.draws import Chance, Choice, LogUniform, Uniform, log_uniform
from edge.site.band import compress
from edge.site.site import Site
from export.training.components import NOISE_LENGTH, Pool, Signal, make_decoy, make_event, make_noise
from export.training.kinds import RECEIVERS
from export.training.stations import Record, make_real_event, make_real_noise, quiet_parts

LABEL_WIDTH = np.array([3.0, 4.0], np.float32)  # network samples, P and S
_FURTHEST_SQUARED = 60  # widths squared; further out a bell would be denormal, which is slow
_AHEAD = np.arange(-26, -2)  # network samples about an onset, which give the level that it must rise above
_NEIGHBOURS, _NEIGHBOURS_HELP = 5, 1.2  # in a string, so many receivers together show an arrival so much better
_REAL = Chance(0.19)  # of the events, and of the noise, where there are records
_EVENT_REUSE, _NOISE_REUSE = 1.5, 4  # over that of a decoy

# Where a window is cut. Shares are of its length; times are in network samples.
_ONSET_AT = Uniform(-0.1, 1)  # for receivers that stand alone
_ROOM_FOR_BOTH, _HOLDS_BOTH = 0.7, Chance(0.8)
_GENTLE_MOVEOUT, _CUT_LEVEL = 25, Chance(0.15)  # from one receiver to the next
_MOVEOUT_ERROR = LogUniform(0.5, 10)
_RECEIVER_ERROR = {True: LogUniform(1, 12), False: LogUniform(0.1, 1.5)}  # by whether the receivers are scattered
_OFF_CENTRE = 0.42

# What it holds. An SNR is a peak over the noise.
_HAS_EVENT = Chance(0.85)
_IS_FAINT, _FAINT, _LOUD = Chance(0.6), LogUniform(1.3, 14), LogUniform(8, 2500)
_SWARMS, _MOST_REPEATS, _SHORTEST_REPEAT = Chance(0.2), 3, 14
_REPEAT_TILT, _REPEAT_SIZE = 4, LogUniform(0.15, 3)
_NEIGHBOURS_IN_TIME, _LONGEST_CODA = Choice({0: 0.7, 1: 0.25, 2: 0.05}), 300
_STRAYS, _STRAY_SNR = Choice({0: 0.8, 1: 0.1, 2: 0.1}), LogUniform(2, 20)
_DECOYS, _DECOY_PEAK_SNR = Choice({0: 0.62, 1: 0.3, 2: 0.08}), LogUniform(4, 1000)
_DECOY_BEFORE, _DECOY_IN_VIEW = 100, 20  # how early it may start, and how much of it is seen at least

# What is wrong with the array
_DEAD_CHANNEL, _DEAD_RECEIVER = Chance(0.015), Chance(0.02)
_HAS_VERTICALS, _VERTICAL_SHARES = Chance(0.06), (0.5, 1)  # receivers that have no horizontals
_GAIN_SCATTER = Uniform(0, 0.35)
_NOISY_LEVEL, _NOISY_GAIN = Chance(0.05), Uniform(0.05, 0.4)
_DEAF_SCATTERED, _DEAF_IN_A_STRING = Uniform(0, 0.7), (0, 0, 0.1)  # shares of the receivers that miss an event
_NOISE_ERROR = 0.2  # of the box's measure of the noise
_NOISE_OVERRATED, _OVERRATED_GAIN = Chance(0.07), Uniform(0.15, 0.8)  # as in a record that is mostly event
_WIRED_IN_ORDER = Chance(0.5)
_BLANKED = Chance(0.2)
_BLANK = Choice({"start": 0.45, "end": 0.25, "gap": 0.15, "gap on some": 0.15})
_GAP, _IN_GAP = (5, 300), Chance(0.3)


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
    return np.exp(-0.5 * np.minimum(apart**2, _FURTHEST_SQUARED))


def _peak_snr(event: Signal, rng: np.random.Generator) -> float:
    if event.peak_snr:
        return event.peak_snr(rng)
    return _FAINT(rng) if _IS_FAINT(rng) else _LOUD(rng)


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
    """Where each receiver's window starts: level, or along an imperfectly predicted arrival.

    Args:
        onset: (2, receivers), of P and S.
        scattered: whether neighbours in the table are far apart in the ground.
        length: of the window.
        gather: whether the receivers are seen together.
        rng: the source of chance.
    """
    count = onset.shape[1]
    if not gather:
        along = onset[rng.integers(2)]
        return np.round(along - _ONSET_AT.many(rng, count) * length).astype(int)
    lag = float((onset[1] - onset[0]).max())
    both = lag < _ROOM_FOR_BOTH * length and _HOLDS_BOTH(rng)
    along = onset.mean(axis=0) if both else onset[rng.integers(2)]
    gentle = not scattered and np.abs(np.diff(along)).max() < _GENTLE_MOVEOUT
    if gentle and _CUT_LEVEL(rng):
        along = np.full(count, along.mean())
    else:
        along_array = np.linspace(-1, 1, count)
        size, tilt, bend = _MOVEOUT_ERROR(rng), rng.normal(), rng.normal()
        along = along + size * (tilt * along_array + 0.5 * bend * along_array**2)
        along += rng.normal(0, _RECEIVER_ERROR[scattered](rng), count)
    room = _OFF_CENTRE * length - (lag / 2 if both else 0)
    return np.round(along - length / 2 + rng.uniform(-room, room)).astype(int)


@dataclass(frozen=True)
class _Placed:
    """An event in a window."""

    event: Signal
    cut: np.ndarray  # (receivers,): the window's first sample, on the event's clock
    gain: np.ndarray  # (receivers, 3, 1)


def _visibility(snr: np.ndarray, gather: bool, scattered: bool) -> np.ndarray:
    """Label height (2, receivers): nothing is asked of an arrival at the noise, and all of one at twice that."""
    if gather and not scattered:
        power = np.pad(snr**2, ((0, 0), (_NEIGHBOURS // 2,) * 2), mode="edge")
        summed = sum(power[:, first : first + RECEIVERS] for first in range(_NEIGHBOURS))
        around = np.sqrt(summed / _NEIGHBOURS)
        snr = np.maximum(snr, _NEIGHBOURS_HELP * around) * (snr > 0)
    return np.clip(snr - 1.0, 0, 1)


def _labels(power: np.ndarray, placed: _Placed, gather: bool) -> np.ndarray:
    """Labels of one event, weighted against the noise or coda (`power`) just ahead of each onset."""
    event, length = placed.event, power.shape[-1]
    assert event.onset is not None and event.peak is not None
    onset = event.onset - placed.cut
    ahead = np.clip(onset.astype(int)[..., None] + _AHEAD, 0, length - 1)
    power_ahead = power[np.arange(RECEIVERS)[:, None], ahead].mean(axis=-1) / 3
    floor = np.sqrt(np.maximum(power_ahead, 1))
    snr = np.linalg.norm(event.peak * placed.gain[..., 0], axis=-1) / floor
    height = _visibility(snr, gather, event.scattered).T.astype(np.float32)
    return bells(onset, length, event.blur) * height[..., None]


def _alive(rng: np.random.Generator) -> np.ndarray:
    """Ones and zeros (receivers, 3, 1)."""
    dead = _DEAD_CHANNEL.many(rng, (RECEIVERS, 3, 1)) | _DEAD_RECEIVER.many(rng, (RECEIVERS, 1, 1))
    if _HAS_VERTICALS(rng):
        vertical_only = rng.random(RECEIVERS) < rng.choice(_VERTICAL_SHARES)
        dead[vertical_only, :2] = True
    return (~dead).astype(np.float32)


def _gains(alive: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """How well each channel (receivers, 3, 1) records the ground, over its noise."""
    gain = rng.lognormal(0, _GAIN_SCATTER(rng), alive.shape).astype(np.float32) * alive
    noisy = _NOISY_LEVEL.many(rng, RECEIVERS)
    gain[noisy] *= _NOISY_GAIN(rng)
    return gain


def _repeats(first: _Placed, length: int, rng: np.random.Generator) -> list[_Placed]:
    """A swarm: the same patch slips again, or one beside it does, within the first one's coda."""
    count = rng.integers(1, _MOST_REPEATS + 1) * _SWARMS(rng)
    repeats = []
    for _ in range(count):
        lag = rng.choice([-1, 1]) * log_uniform(rng, _SHORTEST_REPEAT, length)
        tilt = np.linspace(-1, 1, RECEIVERS) * rng.normal(0, _REPEAT_TILT)
        gain = first.gain * _REPEAT_SIZE(rng) * rng.normal(0, 1, (1, 3, 1)).astype(np.float32)
        repeats.append(_Placed(first.event, first.cut + np.rint(lag + tilt).astype(int), gain))
    return repeats


def _blank(window: np.ndarray, labels: np.ndarray, cut: np.ndarray, rng: np.random.Generator) -> None:
    """Blank a record's start or end, or a gap, as the box blanks them."""
    length = window.shape[-1]
    moveout = cut - cut[rng.integers(RECEIVERS)]
    time = np.arange(length) + moveout[:, None] - rng.integers(length)
    kind = _BLANK(rng)
    if kind == "start":
        blank = time < 0
    elif kind == "end":
        blank = time > 0
    else:
        blank = (time > 0) & (time < rng.integers(*_GAP))
    if kind == "gap on some":
        blank &= _IN_GAP.many(rng, (RECEIVERS, 1))
    window *= ~blank[:, None]
    labels *= ~blank[:, None]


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
        self._real_events = (
            Pool(partial(make_real_event, records=records), 400, reuse * _EVENT_REUSE) if records else None
        )
        self._real_noise = Pool(partial(make_real_noise, quiet=quiet), 60, reuse * _NOISE_REUSE) if quiet else None
        self._events = Pool(partial(make_event, site=site), 2000, reuse * _EVENT_REUSE)
        self._decoys = Pool(make_decoy, 500, reuse)
        self._noise = Pool(partial(make_noise, recorded=noise), 300, reuse * _NOISE_REUSE)

    def _event(self, rng: np.random.Generator) -> Signal:
        pool = self._real_events if self._real_events and _REAL(rng) else self._events
        return pool.draw(rng)

    def _background(self, rng: np.random.Generator) -> np.ndarray:
        pool = self._real_noise if self._real_noise and _REAL(rng) else self._noise
        return pool.draw(rng)

    def _others(
        self, scattered: bool, gain: np.ndarray, length: int, gather: bool, rng: np.random.Generator
    ) -> list[_Placed]:
        """Events other than the one that a window is cut for."""
        others = []
        for _ in range(_NEIGHBOURS_IN_TIME(rng)):
            # Along much the same moveout, perhaps with only its coda in view.
            other = self._events.draw(rng)
            assert other.onset is not None
            cut = window_starts(other.onset, other.scattered, length, gather, rng)
            cut += rng.integers(-length // 2, length + _LONGEST_CODA)
            others.append(_Placed(other, cut, gain * min(_peak_snr(other, rng), _LOUD.high)))
        for _ in range(_STRAYS(rng) * (scattered or not gather)):
            # Arrivals that line up with nothing.
            other = self._events.draw(rng)
            assert other.onset is not None
            onset = other.onset[rng.integers(2)].astype(int)
            cut = onset - rng.integers(-length // 2, length, RECEIVERS)
            others.append(_Placed(other, cut, gain * _STRAY_SNR(rng)))
        return others

    def draw(self, length: int, gather: bool, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """See `Windows`."""
        first = rng.integers(NOISE_LENGTH - length)
        window = self._background(rng)[rng.permutation(RECEIVERS), :, first : first + length]
        alive = _alive(rng)
        gain = _gains(alive, rng)

        # The events. Far-flung receivers are not coherent with each other, and in a string a tool may be loose.
        event = self._event(rng)
        assert event.onset is not None
        cut = window_starts(event.onset, event.scattered, length, gather, rng)
        luck = rng.random((RECEIVERS, 1, 1))
        records = luck >= (_DEAF_SCATTERED(rng) if event.scattered else rng.choice(_DEAF_IN_A_STRING))
        main = _Placed(event, cut, gain * records * _peak_snr(event, rng))
        events = [main] if _HAS_EVENT(rng) else []
        events += _repeats(main, length, rng)
        events += self._others(event.scattered, gain, length, gather, rng)
        for placed in events:
            add_signal(window, placed.event, placed.cut, placed.gain)

        labels = np.zeros((RECEIVERS, 2, length), np.float32)
        power = np.square(window).sum(axis=1)
        for placed in events:
            labels += _labels(power, placed, gather)

        for _ in range(_DECOYS(rng)):
            moveout = cut - cut[rng.integers(RECEIVERS)]
            begins = rng.integers(-_DECOY_BEFORE, length - _DECOY_IN_VIEW)
            add_signal(window, self._decoys.draw(rng), moveout - begins, gain * _DECOY_PEAK_SNR(rng))

        # What the box and the wiring do to it.
        noise_error, polarity = rng.lognormal(0, _NOISE_ERROR), rng.choice([-1, 1])
        overrated = _OVERRATED_GAIN(rng) if _NOISE_OVERRATED(rng) else 1
        window *= alive * noise_error * polarity * overrated
        if _BLANKED(rng):
            _blank(window, labels, cut if gather else np.zeros(RECEIVERS, int), rng)
        receivers = slice(None, None, rng.choice([-1, 1]))
        components = [0, 1, 2] if _WIRED_IN_ORDER(rng) else [1, 0, 2]
        labels /= np.maximum(labels.sum(axis=1, keepdims=True), 1)
        return compress(window[receivers][:, components]), labels[receivers]
