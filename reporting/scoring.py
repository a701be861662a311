"""Scoring a catalogue against a reference catalogue."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from edge.catalogue.arrays import CHI_SQUARE_90, covariance, position, standard_errors
from edge.catalogue.mechanisms import unit_tensor
from edge.catalogue.records import Event, Pick
from firmware_bridge.frames import NS

_SIGMAS_IN_90_PERCENT = 1.645  # of a normal distribution, on either side
_LEAST_VARIANCE_M2 = 1e-9  # rounding in a file can leave the short axis of a long ellipsoid with none
_CLEAR_SNR_DB = 6.0  # of a reference arrival whose pick is scored
_FEWEST_SHARED_PICKS = 4  # that make two events one, wherever they are located
_MANY_PICKS = 100  # from which two different events share a few by chance
_SHARE_OF_MANY_PICKS = 0.25  # that must then be shared
_SEARCH_PICK_TOLERANCES = 40  # the least half-width of the search for a match, in units of `Tolerance.pick_s`
_DEFAULT_BAND_TOP_HZ = 350  # for which `Tolerance` has its defaults

Arrivals = dict[tuple[str, str], int]  # times in nanoseconds, by station and phase
Scores = dict[str, float | None]
_ninetieth_percentile = partial(np.quantile, q=0.9)


@dataclass(frozen=True)
class Tolerance:
    """How near two events must be to count as one."""

    time_s: float = 0.05
    distance_m: float = 150.0
    pick_s: float = 0.015  # four picks this near also make a match, wherever the events are located


def tolerance_for(band_hz: tuple[float, float]) -> Tolerance:
    """The default tolerance, scaled to the periods of another band."""
    _, top_hz = band_hz
    return Tolerance(*(value * _DEFAULT_BAND_TOP_HZ / top_hz for value in astuple(Tolerance())))


def _arrivals(event: Event) -> Arrivals:
    return {(pick.station, pick.phase): pick.time_ns for pick in event.picks}


def _shared_picks_needed(true: Event, found: Event) -> float:
    """For two events to be one, wherever they are located."""
    fewer = min(len(true.picks), len(found.picks))
    if fewer >= _MANY_PICKS:
        return _SHARE_OF_MANY_PICKS * fewer
    return min(_FEWEST_SHARED_PICKS, len(_arrivals(true)) or _FEWEST_SHARED_PICKS)


def _tensor_angle_deg(true: Event, found: Event) -> float:
    """The angle between their moment tensors, from 0 to 180; NaN unless both have a mechanism."""
    if true.mechanism is None or found.mechanism is None:
        return np.nan
    cosine = np.sum(unit_tensor(true.mechanism) * unit_tensor(found.mechanism)) / 2
    return float(np.degrees(np.arccos(np.clip(cosine, -1, 1))))


def _is_clear(event: Event) -> bool:
    """In a reference with no grades, every event is."""
    return event.annotations.grade in (None, "clear")


def _has_grade(event: Event, grade: str | None) -> bool:
    """None stands for any grade."""
    return grade in (None, event.annotations.grade)


def _statistic(function: Callable[[np.ndarray], Any], values: ArrayLike, decimals: int = 3) -> float | None:
    """Of the values that are not NaN. None if there are none."""
    numbers = np.asarray(values, float)
    known = numbers[~np.isnan(numbers)]
    return round(float(function(known)), decimals) if len(known) else None


def _share_inside_90_percent(errors: np.ndarray, sigmas: np.ndarray) -> float | None:
    """The share of the errors that lie within their stated 90% intervals."""
    margins = _SIGMAS_IN_90_PERCENT * sigmas - np.abs(errors)
    return _statistic(np.mean, np.heaviside(margins, 1))


def _is_inside_90_percent_ellipsoid(offset_m: np.ndarray, covariance_m2: np.ndarray) -> float:
    """One or zero; or NaN if a position is unknown, or the stated errors describe no ellipsoid."""
    is_known = np.isfinite(offset_m).all() and np.isfinite(covariance_m2).all()
    if not is_known or np.diag(covariance_m2).min() <= 0:
        return np.nan
    variances_m2, axes = np.linalg.eigh(covariance_m2)
    squared_sigmas = np.square(offset_m @ axes) / np.maximum(variances_m2, _LEAST_VARIANCE_M2)
    return float(squared_sigmas.sum() <= CHI_SQUARE_90)


@dataclass(frozen=True)
class Comparison:
    """Two catalogues whose events are matched one to one, those that share most picks first."""

    reference: Sequence[Event]
    found: Sequence[Event]
    tolerance: Tolerance = Tolerance()

    def _shared_picks(self, true_arrivals: Arrivals, found: Event) -> int:
        """How many of an event's picks lie on a reference arrival of either phase."""
        count = 0
        for (station, _), time_ns in _arrivals(found).items():
            nearest_ns = min(abs(time_ns - true_arrivals.get((station, phase), 0)) for phase in "PS")
            count += nearest_ns <= self.tolerance.pick_s * NS
        return count

    def _has_near_origin(self, true: Event, found: Event) -> bool:
        if abs(found.time_ns - true.time_ns) > self.tolerance.time_s * NS:
            return False
        distance_m = np.linalg.norm(position(true) - position(found))
        return bool(distance_m <= self.tolerance.distance_m)

    def _possible_matches(self) -> Iterator[tuple[int, int, int, int]]:
        """Each as minus its shared picks, its difference in time, and its indices in `reference` and in `found`."""
        by_time = sorted((event.time_ns, index) for index, event in enumerate(self.found))
        least_window_s = max(_SEARCH_PICK_TOLERANCES * self.tolerance.pick_s, self.tolerance.time_s)
        for true_index, true in enumerate(self.reference):
            arrivals = _arrivals(true)
            duration_ns = max(arrivals.values(), default=true.time_ns) - true.time_ns
            window_ns = round(least_window_s * NS) + duration_ns
            first = bisect_left(by_time, (true.time_ns - window_ns, 0))
            end = bisect_left(by_time, (true.time_ns + window_ns, 0))
            for time_ns, found_index in by_time[first:end]:
                found = self.found[found_index]
                shared = self._shared_picks(arrivals, found)
                if shared >= _shared_picks_needed(true, found) or self._has_near_origin(true, found):
                    yield -shared, abs(time_ns - true.time_ns), true_index, found_index

    @cached_property
    def _matches(self) -> dict[int, Event]:
        """The found event of each reference event that has one, by the latter's index."""
        matches: dict[int, Event] = {}
        taken: set[int] = set()
        for *_, true_index, found_index in sorted(self._possible_matches()):
            if true_index not in matches and found_index not in taken:
                matches[true_index] = self.found[found_index]
                taken.add(found_index)
        return matches

    @cached_property
    def pairs(self) -> list[tuple[Event, Event]]:
        """Each matched reference event with its found one, in the order of the reference."""
        return [(self.reference[index], self._matches[index]) for index in sorted(self._matches)]

    @property
    def grades(self) -> list[str]:
        """Those that the reference gives its events."""
        return sorted({event.annotations.grade for event in self.reference if event.annotations.grade})

    def offsets_m(self, grade: str | None = None) -> np.ndarray:
        """Found minus reference position (events, 3), of all pairs or those of one grade."""
        offsets_m = [position(found) - position(true) for true, found in self.pairs if _has_grade(true, grade)]
        return np.array(offsets_m).reshape(-1, 3)

    def sigmas_m(self) -> np.ndarray:
        """The standard errors (events, 3) that the found events state for those offsets."""
        return np.array([standard_errors(found) for _, found in self.pairs]).reshape(-1, 3)

    def misses_m(self) -> tuple[np.ndarray, np.ndarray]:
        """Each found event's distance from its reference, and the norm of its three stated errors."""
        return np.linalg.norm(self.offsets_m(), axis=1), np.linalg.norm(self.sigmas_m(), axis=1)

    def _pick_error_s(self, true: Pick, found: Pick | None) -> tuple[float, float | None]:
        """A pick over a third beyond the tolerance counts as missing."""
        if found is None:
            return np.nan, np.nan
        error_s = (found.time_ns - true.time_ns) / NS
        if abs(error_s) > self.tolerance.pick_s * 4 / 3:
            return np.nan, np.nan
        return error_s, found.sigma_s

    def pick_errors_s(self, phase: str) -> np.ndarray:
        """Found minus reference time for each clear arrival of a clear event, and the stated error: (picks, 2).

        Both are NaN where the arrival was not picked. With no grades or SNRs in the reference, all count as clear.
        """
        errors_s = []
        for index, true in enumerate(self.reference):
            if not _is_clear(true):
                continue
            found_picks = self._matches[index].picks if index in self._matches else ()
            by_station = {pick.station: pick for pick in found_picks if pick.phase == phase}
            for pick in true.picks:
                is_clear_arrival = pick.snr_db is None or pick.snr_db >= _CLEAR_SNR_DB
                if pick.phase == phase and is_clear_arrival:
                    errors_s.append(self._pick_error_s(pick, by_station.get(pick.station)))
        return np.array(errors_s, float).reshape(-1, 2)

    def _location_scores(self, grade: str | None) -> Scores:
        prefix = f"{grade}_" if grade else ""
        is_found = [index in self._matches for index, true in enumerate(self.reference) if _has_grade(true, grade)]
        distances_m = np.linalg.norm(self.offsets_m(grade), axis=1)
        return {
            f"{prefix}recall": _statistic(np.mean, is_found),
            f"{prefix}median_m": _statistic(np.median, distances_m, 1),
            f"{prefix}p90_m": _statistic(_ninetieth_percentile, distances_m, 1),
        }

    def _pick_scores(self, phase: str) -> Scores:
        errors_s, sigmas_s = self.pick_errors_s(phase).T
        prefix = phase.lower()
        return {
            f"{prefix}_found": _statistic(np.mean, ~np.isnan(errors_s)),
            f"{prefix}_mean_error_ms": _statistic(np.mean, 1e3 * np.abs(errors_s), 2),
            f"{prefix}_inside_90": _share_inside_90_percent(errors_s, sigmas_s),
        }

    def _share_inside_ellipsoid(self) -> float | None:
        is_inside = [
            _is_inside_90_percent_ellipsoid(position(found) - position(true), covariance(found))
            for true, found in self.pairs
        ]
        return _statistic(np.mean, is_inside)

    def _mean_mw_error(self) -> float | None:
        """Of the clear events."""
        magnitudes = [(true.mw, found.mw) for true, found in self.pairs if _is_clear(true)]
        true_mw, found_mw = np.array(magnitudes, float).reshape(-1, 2).T
        return _statistic(np.mean, np.abs(found_mw - true_mw), 2)

    def scores(self) -> Scores:
        """Counts, and recall and errors by grade. A figure that the data cannot give is None."""
        scores: Scores = {
            "reference": len(self.reference),
            "found": len(self.found),
            "unmatched": len(self.found) - len(self.pairs),
        }
        for grade in (None, *self.grades):
            scores |= self._location_scores(grade)
        for phase in "PS":
            scores |= self._pick_scores(phase)
        scores["inside_90"] = _share_inside_90_percent(self.offsets_m(), self.sigmas_m())
        scores["inside_90_ellipsoid"] = self._share_inside_ellipsoid()
        scores["mw_mean_error"] = self._mean_mw_error()
        if any(true.mechanism for true in self.reference):
            scores["tensor_median_deg"] = _statistic(np.median, [_tensor_angle_deg(*pair) for pair in self.pairs], 1)
        return scores
