"""Labelled training windows, mixed from the pools."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from calibration.synthetics.draws import Chance, Choice, LogUniform, Uniform, log_uniform
from edge.site.band import compress
from edge.site.site import Site
from edge.site.velocity import S
from export.training.components import NOISE_LENGTH, Pool, Signal, make_decoy, make_event, make_noise
from export.training.kinds import RECEIVERS
from export.training.stations import Record, make_real_event, make_real_noise, quiet_parts

LABEL_WIDTH = np.array([3.0, 4.0], np.float32)  # network samples, P and S
_FURTHEST_SQUARED = 60  # widths squared; further out a Gaussian would be denormal, which is slow
_AHEAD = np.arange(-26, -2)  # network samples about an onset, which give the level that it must rise above
_NEIGHBOURS = 5  # receivers of a string whose power is averaged
_STACKING_GAIN = 1.2  # how much better they show an arrival together
_REAL = Chance(0.19)  # of the events, and of the noise, where there are records
_EVENT_REUSE = 1.5  # how often an event is reused, over how often a decoy is
_NOISE_REUSE = 4  # the same for noise

# Where a window is cut. Shares are of its length; times are in network samples.
_ONSET_AT = Uniform(-0.1, 1)  # for receivers that stand alone
_ROOM_FOR_BOTH = 0.7  # the longest S-P time with which a gather holds both phases
_HOLDS_BOTH = Chance(0.8)
_GENTLE_MOVEOUT = 25  # between neighbours, below which a gather may be cut with no moveout
_CUT_FLAT = Chance(0.15)  # that it then is
_MOVEOUT_ERROR = LogUniform(0.5, 10)  # of the predicted arrivals, at the ends of the array
_RECEIVER_ERROR = {True: LogUniform(1, 12), False: LogUniform(0.1, 1.5)}  # by whether the receivers are scattered
_OFF_CENTRE = 0.42  # the furthest that an arrival lies from the middle

# What it holds. An SNR is a peak over the noise.
_HAS_EVENT = Chance(0.85)
_IS_WEAK = Chance(0.6)
_WEAK_SNR = LogUniform(1.3, 14)
_STRONG_SNR = LogUniform(8, 2500)
_SWARMS = Chance(0.2)
_MOST_REPEATS = 3
_SHORTEST_REPEAT = 14  # network samples from an event to its repeat
_REPEAT_TILT = 4  # network samples by which that changes along the array
_REPEAT_SIZE = LogUniform(0.15, 3)  # a repeat's amplitude, over the first event's
_OTHER_EVENTS = Choice({0: 0.7, 1: 0.25, 2: 0.05})  # how many
_LONGEST_CODA = 300  # network samples by which another event may precede the window
_UNASSOCIATED = Choice({0: 0.8, 1: 0.1, 2: 0.1})  # how many sets of arrivals line up with nothing
_UNASSOCIATED_SNR = LogUniform(2, 20)
_DECOYS = Choice({0: 0.62, 1: 0.3, 2: 0.08})
_DECOY_PEAK_SNR = LogUniform(4, 1000)
_DECOY_BEFORE = 100  # network samples by which a decoy may start before the window
_DECOY_IN_VIEW = 20  # network samples of it that are in the window, at least

# What is wrong with the array
_DEAD_CHANNEL = Chance(0.015)
_DEAD_RECEIVER = Chance(0.02)
_HAS_VERTICALS = Chance(0.12)  # that some receivers have no horizontals
_VERTICAL_SHARES = (0.5, 1)  # the fraction of the receivers that then have none
_GAIN_SCATTER = Uniform(0, 0.35)  # of the logarithm of a channel's gain
_NOISY_RECEIVER = Chance(0.05)
_NOISY_GAIN = Uniform(0.05, 0.4)  # on the SNR of such a receiver
_MISSING_IF_SCATTERED = Uniform(0, 0.7)  # the fraction of the receivers that miss an event
_MISSING_IN_STRING = (0, 0, 0.1)  # the same in a well
_NOISE_ERROR = 0.2  # of the box's measure of the noise
_NOISE_OVERESTIMATED = Chance(0.07)  # as in a record that is mostly event
_OVERESTIMATED_GAIN = Uniform(0.15, 0.8)  # on the whole window
_WIRED_IN_ORDER = Chance(0.5)
_BLANKED = Chance(0.2)
_BLANK = Choice({"start": 0.45, "end": 0.25, "gap": 0.15, "gap on some": 0.15})
_GAP = (5, 300)  # its shortest and longest length, in network samples
_IN_GAP = Chance(0.3)  # that a receiver has a gap which only some have


class Windows(Protocol):
    """A source of training windows."""

    def draw(self, length: int, gather: bool, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Input (receivers, 3, length) and P and S labels (receivers, 2, length).

        A `gather` is for a network that looks across receivers; otherwise each stands alone.
        """
        ...


def gaussian_labels(onset: np.ndarray, length: int, blur: tuple[float, float] = (1.0, 1.0)) -> np.ndarray:
    """Gaussian labels (receivers, 2, length) at onsets (2, receivers), `blur` times as wide as usual."""
    width = LABEL_WIDTH * np.array(blur, np.float32)
    time = np.arange(length, dtype=np.float32)
    centre = onset.T.astype(np.float32)[..., None]
    apart = (time - centre) / width[:, None]
    return np.exp(-0.5 * np.minimum(apart**2, _FURTHEST_SQUARED))


def _peak_snr(event: Signal, rng: np.random.Generator) -> float:
    if event.peak_snr:
        return event.peak_snr(rng)
    return _WEAK_SNR(rng) if _IS_WEAK(rng) else _STRONG_SNR(rng)


def add_signal(window: np.ndarray, part: Signal, cut: np.ndarray, gain: np.ndarray) -> None:
    """Add an event or a decoy to a window.

    Args:
        window: of shape (receivers, 3, samples); it is changed.
        part: what is added.
        cut: the window's first sample (receivers,), on the part's time axis.
        gain: of shape (receivers, 3, 1).
    """
    length = window.shape[-1]
    size = part.traces.shape[-1]
    for traces, starts in zip(part.traces, (part.start - cut).tolist(), strict=True):
        for receiver, start in enumerate(starts):
            first = max(start, 0)
            last = min(start + size, length)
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
        rng: draws the errors.
    """
    count = onset.shape[1]
    if not gather:
        along = onset[rng.integers(2)]
        return np.round(along - _ONSET_AT.many(rng, count) * length).astype(int)
    s_minus_p = float((onset[1] - onset[0]).max())
    holds_both = s_minus_p < _ROOM_FOR_BOTH * length and _HOLDS_BOTH(rng)
    along = onset.mean(axis=0) if holds_both else onset[rng.integers(2)]
    is_gentle = not scattered and np.abs(np.diff(along)).max() < _GENTLE_MOVEOUT
    if is_gentle and _CUT_FLAT(rng):
        along = np.full(count, along.mean())
    else:
        along_array = np.linspace(-1, 1, count)
        size = _MOVEOUT_ERROR(rng)
        tilt = rng.normal()
        bend = rng.normal()
        along = along + size * (tilt * along_array + 0.5 * bend * along_array**2)
        along += rng.normal(0, _RECEIVER_ERROR[scattered](rng), count)
    room = _OFF_CENTRE * length - (s_minus_p / 2 if holds_both else 0)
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
        of_neighbours = np.sqrt(summed / _NEIGHBOURS)
        snr = np.maximum(snr, _STACKING_GAIN * of_neighbours) * (snr > 0)
    return np.clip(snr - 1.0, 0, 1)


def _labels(power: np.ndarray, placed: _Placed, gather: bool) -> np.ndarray:
    """Labels of one event, weighted against the noise or coda (`power`) just ahead of each onset."""
    event = placed.event
    assert event.onset is not None and event.peak is not None
    labels = _labels_at(event.onset, event.peak, power, placed, gather)
    if slow := event.slow_wave:
        of_slow = _labels_at(np.stack([slow.onset] * 2), np.stack([slow.peak] * 2), power, placed, gather)
        labels[:, S] = np.maximum(labels[:, S], of_slow[:, S] * slow.weight[:, None])
    return labels


def _labels_at(onset: np.ndarray, peak: np.ndarray, power: np.ndarray, placed: _Placed, gather: bool) -> np.ndarray:
    """As `_labels`, of waves with these onsets (2, receivers) and peaks (2, receivers, 3)."""
    event = placed.event
    length = power.shape[-1]
    onset = onset - placed.cut
    ahead = np.clip(onset.astype(int)[..., None] + _AHEAD, 0, length - 1)
    power_ahead = power[np.arange(RECEIVERS)[:, None], ahead].mean(axis=-1) / 3
    floor = np.sqrt(np.maximum(power_ahead, 1))
    snr = np.linalg.norm(peak * placed.gain[..., 0], axis=-1) / floor
    height = _visibility(snr, gather, event.scattered).T.astype(np.float32)
    return gaussian_labels(onset, length, event.blur) * height[..., None]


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
    is_noisy = _NOISY_RECEIVER.many(rng, RECEIVERS)
    gain[is_noisy] *= _NOISY_GAIN(rng)
    return gain


def _repeats(first: _Placed, length: int, rng: np.random.Generator) -> list[_Placed]:
    """A swarm: the same patch slips again, or one beside it does, within the first one's coda."""
    count = rng.integers(1, _MOST_REPEATS + 1) * _SWARMS(rng)
    repeats = []
    for _ in range(count):
        delay = rng.choice([-1, 1]) * log_uniform(rng, _SHORTEST_REPEAT, length)
        tilt = np.linspace(-1, 1, RECEIVERS) * rng.normal(0, _REPEAT_TILT)
        gain = first.gain * _REPEAT_SIZE(rng) * rng.normal(0, 1, (1, 3, 1)).astype(np.float32)
        repeats.append(_Placed(first.event, first.cut + np.rint(delay + tilt).astype(int), gain))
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
    """Windows of noise with events, swarms, decoys, dead channels and gaps.

    Args:
        site: if it is given, half of the events are at this site.
        reuse: about how often each decoy is used; events and noise are used more often.
        noise: a site's own (receivers, 3, samples), at unit level. Half of the windows then lie in it.
        records: real ones, which then give some of the events and some of the noise.
    """

    def __init__(
        self,
        site: Site | None = None,
        reuse: float = 24.0,
        noise: np.ndarray | None = None,
        records: Sequence[Record] = (),
    ) -> None:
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
        for _ in range(_OTHER_EVENTS(rng)):
            # Along much the same moveout, perhaps with only its coda in view.
            other = self._events.draw(rng)
            assert other.onset is not None
            cut = window_starts(other.onset, other.scattered, length, gather, rng)
            cut += rng.integers(-length // 2, length + _LONGEST_CODA)
            others.append(_Placed(other, cut, gain * min(_peak_snr(other, rng), _STRONG_SNR.high)))
        for _ in range(_UNASSOCIATED(rng) * (scattered or not gather)):
            # Arrivals that line up with nothing.
            other = self._events.draw(rng)
            assert other.onset is not None
            onset = other.onset[rng.integers(2)].astype(int)
            cut = onset - rng.integers(-length // 2, length, RECEIVERS)
            others.append(_Placed(other, cut, gain * _UNASSOCIATED_SNR(rng)))
        return others

    def draw(self, length: int, gather: bool, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """See `Windows`."""
        first = rng.integers(NOISE_LENGTH - length)
        window = self._background(rng)[rng.permutation(RECEIVERS), :, first : first + length]
        alive = _alive(rng)
        gain = _gains(alive, rng)

        # The events. Distant receivers are not coherent with each other, and in a string a tool may be loose.
        event = self._event(rng)
        assert event.onset is not None
        cut = window_starts(event.onset, event.scattered, length, gather, rng)
        draws = rng.random((RECEIVERS, 1, 1))
        missing = _MISSING_IF_SCATTERED(rng) if event.scattered else rng.choice(_MISSING_IN_STRING)
        has_recorded = draws >= missing
        main = _Placed(event, cut, gain * has_recorded * _peak_snr(event, rng))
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
        noise_error = rng.lognormal(0, _NOISE_ERROR)
        polarity = rng.choice([-1, 1])
        overestimate = _OVERESTIMATED_GAIN(rng) if _NOISE_OVERESTIMATED(rng) else 1
        window *= alive * noise_error * polarity * overestimate
        if _BLANKED(rng):
            _blank(window, labels, cut if gather else np.zeros(RECEIVERS, int), rng)
        receivers = slice(None, None, rng.choice([-1, 1]))
        components = [0, 1, 2] if _WIRED_IN_ORDER(rng) else [1, 0, 2]
        labels /= np.maximum(labels.sum(axis=1, keepdims=True), 1)
        return compress(window[receivers][:, components]), labels[receivers]
