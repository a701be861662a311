"""Finding the shots that do not fit the others: one at a wrong position, or another event taken for a shot."""

from collections.abc import Sequence

import numpy as np

from calibration.shots.arrivals import PICKS, ShotArrivals
from calibration.shots.finding import ShotRecord
from calibration.shots.fitting import oriented
from calibration.shots.inversion import Inversion, invert, pick_residuals
from calibration.shots.orientation import azimuth_misfits_deg
from edge.site.site import Site
from edge.site.velocity import P, S

_MIN_SHOTS = 3  # with fewer, it cannot be told which one is wrong
_SUSPECTS = 3  # the shots that fit worst, which are each tested against the model of the others
# Of the absolute residuals of P and of S. A shot's weak S is often picked on scattered waves, so a few must fit.
_QUANTILES = (0.5, 0.2)
_MIN_S_PICKS = 5  # with fewer, S does not count
_MAX_SCORE = 1.0  # those residuals over their errors
_MAX_AZIMUTH_MISFIT_DEG = 6.0
_TIMES_THE_OTHERS = 4.0  # a shot must also fit so much worse than the typical one


def _score(residual_s: np.ndarray, sigma_s: np.ndarray) -> tuple[float, float]:
    """How far a shot's picks (2, receivers) miss, over their errors and in seconds. The worse phase counts."""
    miss_s = np.abs(residual_s - np.nanmedian(residual_s[P]))
    scores = []
    for phase, quantile in zip((P, S), _QUANTILES, strict=True):
        is_picked = np.isfinite(miss_s[phase])
        if phase == P or is_picked.sum() >= _MIN_S_PICKS:
            of_phase_s = miss_s[phase, is_picked]
            score = np.quantile(of_phase_s / sigma_s[phase, is_picked], quantile)
            scores.append((float(score), float(np.median(of_phase_s))))
    return max(scores)


def _scores(residual_s: np.ndarray, sigma_s: np.ndarray) -> np.ndarray:
    """Both figures (2, shots) of `_score`, for every shot."""
    return np.transpose(list(map(_score, residual_s, sigma_s)))


def _inversion(site: Site, arrivals: ShotArrivals) -> Inversion:
    return invert(site, arrivals, fits_anisotropy=not site.settings.model.grids)


def _worst_in_time(site: Site, arrivals: ShotArrivals) -> tuple[int, str] | None:
    """The shot whose times the model of the others predicts worst, and its fault; None if all are predicted."""
    sigma_s = arrivals.sigma_s[:, PICKS]
    scores, _ = _scores(pick_residuals(_inversion(site, arrivals).site, arrivals), sigma_s)
    faults = []
    for shot in np.argsort(-scores)[:_SUSPECTS].tolist():
        is_other = np.arange(len(scores)) != shot
        others = _inversion(site, arrivals.of_shots(is_other))
        residual_s = pick_residuals(others.site, arrivals)
        model_error_s = others.time_errors_s(arrivals.positions_m)[:, PICKS]
        predicted, miss_s = _scores(residual_s, np.hypot(sigma_s, model_error_s))
        limit = max(_MAX_SCORE, _TIMES_THE_OTHERS * float(np.median(predicted[is_other])))
        if predicted[shot] > limit:
            fault = f"its picks miss the others' model by {1e3 * miss_s[shot]:.1f} ms"
            faults.append((predicted[shot] / limit, shot, fault))
    return max(faults)[1:] if faults else None


def _worst_in_azimuth(site: Site, positions_m: np.ndarray, records: Sequence[ShotRecord]) -> tuple[int, str] | None:
    """The shot whose P waves come from furthest aside of its position, and its fault; None if all agree."""
    misfit_deg = np.abs(azimuth_misfits_deg(site, positions_m, records))
    is_measured = np.isfinite(misfit_deg)
    if is_measured.sum() < _MIN_SHOTS:
        return None
    shot = int(np.nanargmax(misfit_deg))
    typical_deg = np.nanmedian(np.delete(misfit_deg, shot))
    if misfit_deg[shot] <= max(_MAX_AZIMUTH_MISFIT_DEG, _TIMES_THE_OTHERS * typical_deg):
        return None
    return shot, f"its P waves come from {misfit_deg[shot]:.0f} degrees aside of its position"


def rejected_shots(site: Site, positions_m: np.ndarray, records: Sequence[ShotRecord]) -> dict[int, str]:
    """The fault of each shot that does not fit, by its index. They are taken out one by one, and most must remain.

    Args:
        site: the starting model.
        positions_m: the shots' (shots, 3).
        records: their picks and waveforms.
    """
    rejected: dict[int, str] = {}
    kept = list(range(len(records)))
    while len(kept) >= _MIN_SHOTS and len(kept) - 1 > len(records) / 2:
        kept_records = [records[shot] for shot in kept]
        start, _ = oriented(site, positions_m[kept], kept_records)
        arrivals = ShotArrivals.picked(start, positions_m[kept], kept_records)
        worst = _worst_in_time(start, arrivals) or _worst_in_azimuth(start, positions_m[kept], kept_records)
        if worst is None:
            break
        index, fault = worst
        rejected[kept.pop(index)] = fault
    return rejected
