"""Whether this rock gives later arrivals such as a candidate: reflections, slow S waves, or scattered waves.

Such an arrival keeps its share of the direct wave, whatever the event's size. Other events do not, so beside the
swarm's strongest events they are small. If few of those were followed by a like wave, the candidate is hardly one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge.processing.detection.classification.derived import Features
from edge.processing.detection.semblance.neighbours import Neighbours, moveout_difference
from edge.processing.detection.semblance.settings import SEMBLANCE
from edge.processing.detection.semblance.waves import Wave

_REFERENCES = 12  # of the strongest S waves
_SHARE_FACTOR = 2.5  # by which an echo's share of the direct wave may be lower in another event
_LARGEST_SHARE = 2.5  # of the direct wave, as a slow S wave may have
_LEAST_SHARE = 0.01  # that can be seen in a coda
_LEAST_SPLIT_SHARE = 0.15  # of the one S wave that the other has, unless the source is polarized along an axis
_DELAY_SCATTER = 0.15  # of a delay, since it grows with the path
_PARALLEL = 0.7  # the mean squared cosine, above which two waves move alike
_CROSSED = 0.4  # and below which they move across each other

# In network samples:
_LONGEST_DELAY = 450  # of an echo
_LONGEST_REPEAT = 150  # of a later arrival that has the same delay in all events
_SAME_DELAY = 2.0  # by which that delay differs between events, beside its `_DELAY_SCATTER`
_SAME_SOURCE = 0.6  # of moveout difference
_SAME_RAYS = 1.5  # likewise, with room for the slow wave's lower velocity


@dataclass(frozen=True)
class _Waves:
    """Some waves as arrays, whose first axis is the waves."""

    sample: np.ndarray  # the mean arrival
    amplitude: np.ndarray
    delays: np.ndarray  # (waves, pairs), between neighbours
    direction: np.ndarray  # (waves, receivers, 3), zero on those that have no neighbours

    @classmethod
    def of(cls, waves: Sequence[Wave], neighbours: Neighbours) -> "_Waves":
        at = np.array([wave.at for wave in waves])
        amplitude = np.array([wave.amplitude for wave in waves])
        direction = np.array([wave.direction for wave in waves])[:, neighbours.is_paired]
        return cls(at.mean(axis=1), amplitude, neighbours.delays(at), direction)

    def difference(self, indices: np.ndarray) -> np.ndarray:
        """Of the moveouts (indices, waves) of some of them from all."""
        return moveout_difference(self.delays[indices, None], self.delays)

    def parallel(self, indices: np.ndarray) -> np.ndarray:
        """The mean squared cosine (indices, waves) between the directions of some of them and all."""
        cosines = self.direction[indices].transpose(1, 0, 2) @ self.direction.transpose(1, 2, 0)
        return np.square(cosines).mean(axis=0)


def _delay_frequency(waves: _Waves, events: int) -> float:
    """The share of the events that have a wave of their own moveout, at the delay that the candidate has after one.

    Args:
        waves: the events' S waves first, and the candidate last.
        events: how many those are.
    """
    delays = waves.sample - waves.sample[:events, None]  # (events, waves)
    shares = waves.amplitude / waves.amplitude[:events, None]
    is_companion = (delays > -SEMBLANCE.longest_split) & (delays < _LONGEST_REPEAT) & (delays != 0)
    event, companion = np.nonzero(is_companion)
    is_companion[event, companion] = moveout_difference(waves.delays[event], waves.delays[companion]) < _SAME_RAYS

    frequency = 0.0
    for parent in np.flatnonzero(is_companion[:, -1]).tolist():
        delay = abs(delays[parent, -1])
        has_delay = np.abs(np.abs(delays[:, :-1]) - delay) < _SAME_DELAY + _DELAY_SCATTER * delay
        is_as_strong = shares[:, :-1] > min(shares[parent, -1], _LEAST_SPLIT_SHARE) / _SHARE_FACTOR
        repeats = (is_companion[:, :-1] & has_delay & is_as_strong).any(axis=1).sum()
        frequency = max(frequency, float(repeats / events))
    return frequency


def echo_features(wave: Wave, direct: Sequence[Wave], others: Sequence[Wave], neighbours: Neighbours) -> Features:
    """How often the strongest events had each kind of later arrival.

    Args:
        wave: the candidate's S wave.
        direct: the S waves of the swarm's events.
        others: its other coherent waves that could be S.
        neighbours: between which moveouts are compared.
    """
    waves = _Waves.of([*direct, *others, wave], neighbours)
    candidate = np.array([-1])
    direct_delays = waves.sample[-1] - waves.sample[: len(direct)]
    complete = np.flatnonzero(direct_delays > _LONGEST_DELAY)
    references = complete[np.argsort(-waves.amplitude[complete], kind="stable")[:_REFERENCES]]
    features = {"delay_frequency": _delay_frequency(waves, len(direct))}
    if not len(references):
        return features

    delays = waves.sample - waves.sample[references, None]  # (references, waves)
    shares = waves.amplitude / waves.amplitude[references, None]
    is_later = (delays > 0) & (delays < _LONGEST_DELAY)
    is_split = (np.abs(delays) < SEMBLANCE.longest_split) & (shares > _LEAST_SPLIT_SHARE)
    is_split &= (waves.difference(references) < _SAME_RAYS) & (waves.parallel(references) < _CROSSED)
    (has_its_moveout,) = waves.difference(candidate) < _SAME_SOURCE
    (has_its_direction,) = waves.parallel(candidate) > _PARALLEL
    echo_level = np.quantile(np.maximum((shares * is_later).max(axis=1), _LEAST_SHARE), 1 / 4)
    features |= {
        "echo_level": np.log(echo_level),
        "split_frequency": is_split.any(axis=1).mean(),
        "scattering_frequency": (is_later & has_its_moveout).any(axis=1).mean(),
        "repeat_frequency": (is_later & has_its_moveout & has_its_direction).any(axis=1).mean(),
        "moveout_frequency": has_its_moveout[references].mean(),
    }
    features["scattering_excess"] = features["scattering_frequency"] - features["moveout_frequency"]

    own_shares = waves.amplitude[-1] / waves.amplitude[: len(direct)]
    is_parent = (direct_delays > 0) & (direct_delays < _LONGEST_DELAY) & (own_shares < _LARGEST_SHARE)
    least_share = own_shares[is_parent].min(initial=_LARGEST_SHARE)
    is_as_strong = is_later & (shares > least_share / _SHARE_FACTOR)
    return features | {
        "under_echo_level": np.log(echo_level / least_share),
        "strong_scattering_frequency": (is_as_strong & has_its_moveout).any(axis=1).mean(),
    }
