"""Pressure, rate and proppant against time, and the stages that they show."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from calibration.sitefile.treatment import stage_key
from firmware_bridge.frames import NS

CURVES = ("pressure_mpa", "rate_m3_min", "proppant_kg_m3")
_PRESSURE = CURVES.index("pressure_mpa")
_RATE = CURVES.index("rate_m3_min")
_MINUTE_NS = 60 * NS
_SHORTEST_GAP_NS = 90 * NS  # a gap in the samples is longer than this
_SHORTEST_GAP_STEPS = 5  # and than so many of their usual steps
_HIGH_RATE_QUANTILE = 0.99
_PUMPING_SHARE = 0.05  # of the high rate; below it a pump only idles
_PAUSE_NS = 30 * _MINUTE_NS  # between two stages, at least
_LEAST_VOLUME_SHARE = 0.05  # of the largest stage's; less is a pressure test, or a plug being pumped down


Label = tuple[str, int, int]  # a stage's name, and the times of its first and last sample


class PumpRun(NamedTuple):
    """The pumping of one stage."""

    name: str | None  # of the stage, if the source gives it
    start_ns: int  # with the pressure test and the opening of the well
    pumped_until_ns: int


def _median(values: np.ndarray) -> float | None:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else None


def _joined_labels(labels: Sequence[Label]) -> tuple[Label, ...]:
    """One for each stage, however its name is spelt."""
    by_key: dict[str, Label] = {}
    for label in labels:
        name, start_ns, end_ns = label
        first_name, earliest_ns, latest_ns = by_key.get(stage_key(name), label)
        by_key[stage_key(name)] = first_name, min(earliest_ns, start_ns), max(latest_ns, end_ns)
    return tuple(by_key.values())


@dataclass(frozen=True)
class Pumps:
    """The samples of the pump curves, in time order."""

    time_ns: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    values: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))  # (samples, CURVES); NaN where unknown
    labels: tuple[Label, ...] = ()  # of the stages that the source names

    @classmethod
    def joined(cls, parts: Sequence["Pumps"]) -> "Pumps":
        """Several sources as one. Where two have a sample at the same time, the first one's is kept."""
        parts = [cls(), *parts]
        all_times_ns = np.concatenate([part.time_ns for part in parts])
        all_values = np.concatenate([part.values for part in parts])
        labels = [label for part in parts for label in part.labels]
        time_ns, kept = np.unique(all_times_ns, return_index=True)
        return cls(time_ns, all_values[kept], _joined_labels(labels))

    def __len__(self) -> int:
        return len(self.time_ns)

    def between(self, start_ns: float, end_ns: float) -> "Pumps":
        """The samples from a start up to, but not including, an end."""
        first, end = np.searchsorted(self.time_ns, [start_ns, end_ns])
        return Pumps(self.time_ns[first:end], self.values[first:end])

    def _steps_ns(self) -> np.ndarray:
        """From each sample to the next; zero ahead of a gap and at the end."""
        steps_ns = np.diff(self.time_ns, append=self.time_ns[-1:])
        usual_ns = np.median(steps_ns) if len(self) else 0
        is_gap = steps_ns > max(_SHORTEST_GAP_NS, _SHORTEST_GAP_STEPS * usual_ns)
        return np.where(is_gap, 0, steps_ns)

    def _rate_m3_min(self) -> np.ndarray:
        """Zero where it is unknown or negative."""
        return np.maximum(np.nan_to_num(self.values[:, _RATE]), 0)

    def volume_m3(self) -> np.ndarray:
        """The slurry pumped from the first sample up to each. Nothing is counted in a gap."""
        pumped_m3 = self._rate_m3_min() * self._steps_ns() / _MINUTE_NS
        return np.cumsum(pumped_m3) - pumped_m3

    def pumping(self) -> np.ndarray:
        """Which samples have a rate that is more than idling."""
        rate_m3_min = self._rate_m3_min()
        if not rate_m3_min.any():
            return np.zeros(len(self), bool)
        high_m3_min = np.quantile(rate_m3_min[rate_m3_min > 0], _HIGH_RATE_QUANTILE)
        return rate_m3_min > _PUMPING_SHARE * high_m3_min

    def typical(self) -> tuple[float | None, float | None]:
        """The median pressure and rate while pumping."""
        values = self.values[self.pumping()]
        return _median(values[:, _PRESSURE]), _median(values[:, _RATE])

    def thinned(self, most: int) -> "Pumps":
        """For drawing: about `most` samples, each the largest of its neighbours, and NaN in each gap."""
        if not len(self):
            return self
        after_gaps = np.flatnonzero(self._steps_ns()[:-1] == 0) + 1
        stride = math.ceil(len(self) / most)
        bin_starts = np.union1d(np.arange(0, len(self), stride), after_gaps)
        maxima = np.fmax.reduceat(self.values, bin_starts)
        breaks = np.searchsorted(bin_starts, after_gaps)
        time_ns = np.insert(self.time_ns[bin_starts], breaks, self.time_ns[after_gaps - 1])
        return Pumps(time_ns, np.insert(maxima, breaks, np.nan, axis=0))

    def _pumping_periods_ns(self) -> list[tuple[int, int]]:
        """The start and end of each period of pumping whose volume is that of a stage."""
        samples = np.flatnonzero(self.pumping())
        if not len(samples):
            return []
        pauses = np.flatnonzero(np.diff(self.time_ns[samples]) > _PAUSE_NS)
        firsts = samples[np.append(0, pauses + 1)]
        lasts = samples[np.append(pauses, -1)]
        volume_m3 = self.volume_m3()
        pumped_m3 = volume_m3[lasts] - volume_m3[firsts]
        is_stage = pumped_m3 >= _LEAST_VOLUME_SHARE * pumped_m3.max()
        starts_ns = self.time_ns[firsts[is_stage]].tolist()
        ends_ns = self.time_ns[lasts[is_stage]].tolist()
        return list(zip(starts_ns, ends_ns, strict=True))

    def runs(self) -> list[PumpRun]:
        """In time order: the stages that the source names, and every other period of pumping with a stage's volume."""
        named = [PumpRun(*label) for label in self.labels]
        runs = list(named)
        for start_ns, end_ns in self._pumping_periods_ns():
            is_named = any(start_ns <= run.pumped_until_ns and run.start_ns <= end_ns for run in named)
            if not is_named:
                earliest = np.searchsorted(self.time_ns, start_ns - _PAUSE_NS, side="right")
                runs.append(PumpRun(None, int(self.time_ns[earliest]), end_ns))
        return sorted(runs, key=lambda run: run.start_ns)
