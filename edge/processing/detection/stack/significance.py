"""Whether a source's energy is more than noise gives, and whether the source is that of the wave that gave it."""

import math

import numpy as np

from edge.numerics import medians, running_mean
from edge.processing.detection.stack.geometry import StackGeometry
from edge.processing.detection.stack.radiation import COMPONENTS
from edge.processing.detection.stack.source import Source
from edge.processing.detection.stack.traces import MatchedTraces
from edge.site.velocity import P, S

_HOUR_S = 3600
_FEWEST_NOISE_SAMPLES = 10 * COMPONENTS
_MAX_NOISE_ENERGY = 4.0  # times the median; a time with more holds an event
_INDEPENDENT_PERIODS = 0.4  # periods; samples that are closer than this are taken as one
_PULSE_PERIODS = 2.5  # over which a patch's power is averaged
_STRAY_PERIODS = 13  # before and after an arrival, in which other pulses are sought
_STRAY_SIGMAS = 3.0  # by which the highest such average exceeds the level of noise
_LONE_PATCHES = 2  # whose pulses do not count, however strong, as they may be of a local noise


class FalseRate:
    """How often noise alone gives a peak of some energy, anywhere in the volume.

    The energy is a chi-squared random field in space and time. High peaks are as many as the expected Euler
    characteristic of the set above them (Worsley 1994), of which the leading terms in four dimensions and in one are
    summed.
    """

    def __init__(self, geometry: StackGeometry) -> None:
        rad_per_s = 2 * np.pi * geometry.grid_hz / geometry.period
        volume_m3 = float(np.ptp(geometry.site.volume_m, axis=0).prod())
        in_time = _HOUR_S * rad_per_s
        self._sizes = {1: in_time, 4: in_time * volume_m3 * geometry.resolution_s3_m3 * rad_per_s**3}

    def per_hour(self, energy: float) -> float:
        """The peaks that are as high. It holds only where that is few."""
        energy = max(energy, 2 * COMPONENTS)
        scale = 2 ** (COMPONENTS / 2 - 1) * math.gamma(COMPONENTS / 2)
        return sum(
            size / (2 * np.pi) ** (dimensions / 2) * energy ** ((COMPONENTS + dimensions) / 2 - 1) / scale
            for dimensions, size in self._sizes.items()
        ) * math.exp(-energy / 2)

    def threshold(self, per_hour: float) -> float:
        """The energy that noise reaches so often."""
        energy = 10.0 * COMPONENTS
        for _ in range(20):  # the rate falls nearly as exp(-energy / 2), so each round gains a digit
            energy += 2 * math.log(self.per_hour(energy) / per_hour)
        return energy


def chance_of_share(share: float, traces: int) -> float:
    """The probability that one trial source explains so much of a wave that is random from trace to trace.

    The share of n Gaussian samples in six given dimensions has the beta distribution (3, (n - 6) / 2), whose upper tail
    is this finite sum (Abramowitz and Stegun 1964, 26.5.4).
    """
    half_freedom = (traces - COMPONENTS) / 2
    terms = 1 + half_freedom * share + half_freedom * (half_freedom + 1) * share**2 / 2
    return (1 - share) ** half_freedom * terms


def energy_over_noise(source: Source, traces: MatchedTraces, geometry: StackGeometry) -> float:
    """A source's energy, with the noise measured and not assumed.

    Noise that neighbouring receivers share, as from pumps, adds up along some moveouts. So the same stack is made at
    all other times, and whichever of its patterns are noisier than chance allows count for less. Then the energy is
    divided by the variance that the source leaves on the traces, which is high in a coda.
    """
    projected = source.at_arrival @ source.basis
    variances, patterns = _noise_of_stack(source, traces, geometry)
    return float((np.square(projected @ patterns) / variances).sum()) / source.residual_variance


def _noise_of_stack(source: Source, traces: MatchedTraces, geometry: StackGeometry) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues (6,), none below one, and the eigenvectors (6, 6) of the covariance of the source's stack."""
    arrivals = np.rint(source.arrivals(traces.grid_hz)).astype(int)
    moveout = arrivals - arrivals.min()
    times = np.arange(0, traces.length - moveout.max(), round(_INDEPENDENT_PERIODS * geometry.period))
    projected = traces.levelled_at(moveout[:, None] + times).T @ source.basis
    energy = np.square(projected).sum(axis=1)
    if np.count_nonzero(energy) < _FEWEST_NOISE_SAMPLES:
        return np.ones(COMPONENTS), np.eye(COMPONENTS)

    noise = projected[(energy > 0) & (energy < _MAX_NOISE_ENERGY * medians(energy[energy > 0]))]
    variances, patterns = np.linalg.eigh(noise.T @ noise / len(noise))
    by_chance = (1 + np.sqrt(COMPONENTS / len(noise))) ** 2  # the largest eigenvalue (Marchenko and Pastur 1967)
    return np.where(variances > by_chance, variances, 1), patterns


def explained_share(source: Source, traces: MatchedTraces, geometry: StackGeometry) -> float:
    """The source's share of the energy that is coherent within the patches, in one period around its arrivals.

    An S wave, a wave from far away, or a side lobe is in phase with a wrong source on part of the array only. The other
    patches then hold energy that the source does not explain.
    """
    weight = traces.amplitude_weight * source.trace_gain
    patch_rms = np.sqrt(np.bincount(geometry.patch_of, np.square(weight)))
    is_alive = patch_rms > 0
    weighted = np.vstack([source.aligned * weight[:, None], np.zeros(source.aligned.shape[1])])
    modelled = np.vstack([source.basis * weight[:, None], np.zeros(COMPONENTS)])
    projected = source.basis.T @ source.aligned
    sums = weighted[geometry.members].sum(axis=1) - modelled[geometry.members].sum(axis=1) @ projected
    left_over = float(np.square(sums[is_alive] / patch_rms[is_alive, None]).sum(axis=0).mean())

    freedom = max(int(is_alive.sum()) - COMPONENTS, 1)
    by_chance = freedom + np.sqrt(2 * freedom * _INDEPENDENT_PERIODS)
    explained = float(np.square(projected).sum(axis=0).mean())
    return explained / (explained + max(left_over - by_chance, 0))


def stray_energy_ratio(source: Source, traces: MatchedTraces, geometry: StackGeometry) -> float:
    """The energy of pulses that reach the patches a little before or after a source's P wave, over the source's own.

    The wave from a source outside the volume crosses the moveout of many inside it. Each of those takes a small part of
    the wave, and the rest arrives at other times. A coda or steady noise has no pulse, and does not count.
    """
    period = geometry.period
    width = round(_PULSE_PERIODS * period)
    reach = round(_STRAY_PERIODS * period)
    starts = np.rint(source.arrivals(traces.grid_hz)).astype(int) - reach
    power = np.square(traces.cut(traces.rows, starts, 2 * reach + 1) * source.trace_gain[:, None].astype(np.float32))
    smoothed = running_mean(power, width // 2, width // 2)
    by_member = np.vstack([smoothed, np.zeros(smoothed.shape[1], np.float32)])[geometry.members]
    by_patch = by_member.sum(axis=1)

    lag = np.arange(-reach, reach + 1)
    travel_s = geometry.tables.times(source.position_m[None])[0]
    s_lag = np.append((travel_s[S] - travel_s[P]) * traces.grid_hz, np.inf)[geometry.members].min(axis=1)
    is_stray = (np.abs(lag) > width) & (lag < s_lag[:, None] - width)
    members = np.bincount(geometry.patch_of, source.trace_gain > 0)
    level = np.maximum(medians(by_patch), np.bincount(geometry.patch_of, np.square(source.trace_gain)))
    freedom = np.maximum(members, 1) * _PULSE_PERIODS / _INDEPENDENT_PERIODS
    by_chance = level * (1 + _STRAY_SIGMAS * np.sqrt(2 / freedom))
    excess = np.maximum((by_patch * is_stray).max(axis=1) - by_chance, 0) * width
    return float(np.sort(excess)[:-_LONE_PATCHES].sum() / np.square(source.basis.T @ source.aligned).sum())
