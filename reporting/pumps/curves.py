"""Pressure, rate and proppant against time, and the stages that they show."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from calibration.sitefile.treatment import stage_key
from firmware_bridge.frames import NS

CURVES = ("pressure_mpa", "rate_m3_min", "proppant_kg_m3")
_PRESSURE, _RATE, _PROPPANT = range(3)
_MINUTE_NS = 60 * NS
_SHORTEST_GAP_NS, _GAP_STEPS = 90 * NS, 5  # a gap is longer than this time, and than so many of the usual steps
_PUMPING_SHARE = 0.05  # of the high rates; below it a pump only idles
_PAUSE_NS = 30 * _MINUTE_NS  # between two stages, at least
_LEAST_VOLUME_SHARE = 0.05  # of the largest stage's; less is a pressure test, or a plug being pumped down


class PumpRun(NamedTuple):
    """One stage, as the pumps tell it."""

    name: str | None
    start_ns: int  # with the pressure test and the opening of the well
    pumped_until_ns: int


@dataclass(frozen=True)
class Pumps:
    """Samples in time order."""

    time_ns: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    values: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))  # (samples, CURVES); NaN where unknown
    labels: tuple[tuple[str, int, int], ...] = ()  # stages that the source names, with their first and last sample

    @classmethod
    def joined(cls, parts: Sequence["Pumps"]) -> "Pumps":
        """Where two have a sample at the same time, the first one's is kept."""
        parts = [cls(), *parts]
        time_ns, first = np.unique(np.concatenate([part.time_ns for part in parts]), return_index=True)
        labels: dict[str, tuple[str, int, int]] = {}
        for label in (label for part in parts for label in part.labels):
            key = stage_key(label[0])
            name, start_ns, end_ns = labels.get(key, label)
            labels[key] = name, min(start_ns, label[1]), max(end_ns, label[2])
        return cls(time_ns, np.concatenate([part.values for part in parts])[first], tuple(labels.values()))

    def __len__(self) -> int:
        return len(self.time_ns)

    def between(self, start_ns: float, end_ns: float) -> "Pumps":
        """Up to but not including the end."""
        inside = slice(*np.searchsorted(self.time_ns, [start_ns, end_ns]))
        return Pumps(self.time_ns[inside], self.values[inside])

    def _steps_ns(self) -> np.ndarray:
        """From each sample to the next; zero ahead of a gap and at the end."""
        steps_ns = np.diff(self.time_ns, append=self.time_ns[-1:])
        longest_ns = max(_SHORTEST_GAP_NS, _GAP_STEPS * np.median(steps_ns)) if len(self) else 0
        return np.where(steps_ns > longest_ns, 0, steps_ns)

    def volume_m3(self) -> np.ndarray:
        """The slurry pumped from the first sample up to each. Nothing is counted in a gap."""
        rate_m3_min = np.maximum(np.nan_to_num(self.values[:, _RATE]), 0)
        pumped_m3 = rate_m3_min * self._steps_ns() / _MINUTE_NS
        return np.cumsum(pumped_m3) - pumped_m3

    def pumping(self) -> np.ndarray:
        """Which samples have a rate that is more than idling."""
        rate_m3_min = np.nan_to_num(self.values[:, _RATE])
        if not (rate_m3_min > 0).any():
            return np.zeros(len(self), bool)
        return rate_m3_min > _PUMPING_SHARE * np.quantile(rate_m3_min[rate_m3_min > 0], 0.99)

    def typical(self) -> tuple[float | None, float | None]:
        """The median pressure and rate while pumping."""
        pumping = self.values[self.pumping()]
        pressure, rate = (column[np.isfinite(column)] for column in pumping.T[[_PRESSURE, _RATE]])
        return float(np.median(pressure)) if len(pressure) else None, float(np.median(rate)) if len(rate) else None

    def thinned(self, most: int) -> "Pumps":
        """For drawing: about so many samples, each the largest of its neighbours, and NaN in each gap."""
        if not len(self):
            return self
        after_gaps = np.flatnonzero(self._steps_ns()[:-1] == 0) + 1
        firsts = np.union1d(np.arange(0, len(self), -(-len(self) // most)), after_gaps)
        time_ns, values = self.time_ns[firsts], np.fmax.reduceat(self.values, firsts)
        breaks = np.searchsorted(firsts, after_gaps)
        return Pumps(
            np.insert(time_ns, breaks, self.time_ns[after_gaps - 1]), np.insert(values, breaks, np.nan, axis=0)
        )

    def _bursts(self) -> list[tuple[int, int]]:
        """The first and last sample of each long spell of pumping."""
        pumping, volume_m3 = np.flatnonzero(self.pumping()), self.volume_m3()
        if not len(pumping):
            return []
        spells = np.split(pumping, np.flatnonzero(np.diff(self.time_ns[pumping]) > _PAUSE_NS) + 1)
        pumped_m3 = np.array([volume_m3[spell[-1]] - volume_m3[spell[0]] for spell in spells])
        large = pumped_m3 >= _LEAST_VOLUME_SHARE * pumped_m3.max()
        return [(spell[0], spell[-1]) for spell, counts in zip(spells, large, strict=True) if counts]

    def runs(self) -> list[PumpRun]:
        """In time order: the stages that the source names, and every other long spell of pumping."""
        runs = [PumpRun(*label) for label in self.labels]
        for first, last in self._bursts():
            start_ns, end_ns = int(self.time_ns[first]), int(self.time_ns[last])
            if not any(start_ns <= its_end and its_start <= end_ns for _, its_start, its_end in self.labels):
                earliest = np.searchsorted(self.time_ns, start_ns - _PAUSE_NS, side="right")
                runs.append(PumpRun(None, int(self.time_ns[earliest]), end_ns))
        return sorted(runs, key=lambda run: run.start_ns)
