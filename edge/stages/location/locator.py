"""An event's position, origin time and errors."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from edge.site.site import Site
from edge.site.tables import Tables
from edge.stages.location.misfit import USUAL_MISFIT, polarization, timing
from edge.stages.location.search import Posterior, search
from edge.stages.picking.sources import Observations, Solution

# More misfit for points (points, 3), given their arrivals (points, 2, receivers) and those arrivals' blur.
Evidence = Callable[[np.ndarray, np.ndarray, float], np.ndarray]

_PRIOR_PICKS = 8  # the error model counts as much as the residuals of so many picks
_FINEST = 0.25  # wavelengths; neighbouring picks err alike, so more receivers do not shrink the error without end


class Locator:
    """Searches the volume and its rim, and reports a point of the volume."""

    def __init__(self, site: Site, tables: Tables) -> None:
        self.site, self.tables = site, tables
        layers = site.model.layer_at(site.volume_m[:, 2])
        self.slowness_s_m = 1 / site.model.speed_m_s[:, layers[0] : layers[1] + 1].mean(axis=1)
        self.wavelength_m = 1 / self.slowness_s_m[1] / site.settings.signal.band_hz[1]
        self.model_error = site.settings.model.error_percent / 100

    def __deepcopy__(self, memo: object) -> "Locator":
        return self

    def _fit(
        self, seen: Observations, points_m: np.ndarray, blur_m: float, more: Sequence[Evidence]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        times = self.tables.times(points_m)
        origin, misfit = timing(seen, times, 0.6 * blur_m * self.slowness_s_m)
        arrivals = times + origin[:, None, None]
        misfit += polarization(seen, self.tables, points_m, blur_m)
        return origin, arrivals, sum((evidence(points_m, arrivals, blur_m) for evidence in more), misfit)

    def _solve(self, seen: Observations, posterior: Posterior, more: Sequence[Evidence]) -> Solution:
        """The posterior's mean, or the likely cell nearest to it where the mean itself is unlikely."""
        point, blur = posterior.weight @ posterior.points_m, 0.3 * float(posterior.size_m.max())
        usual = posterior.weight @ posterior.misfit + 1.5
        if self._fit(seen, point[None], blur, more)[2][0] > usual:
            distance = np.linalg.norm(posterior.points_m - point, axis=1)
            point = posterior.points_m[np.where(posterior.misfit <= usual, distance, np.inf).argmin()]
        origin, arrivals, _ = self._fit(seen, point[None], 0.0, ())
        misfit = float(posterior.misfit.min())
        return Solution(point, float(origin[0]), arrivals[0].astype(float), posterior.covariance_about(point), misfit)

    def misfit(self, seen: Observations, more: Sequence[Evidence], points_m: np.ndarray) -> np.ndarray:
        """Of points that are themselves a few wavelengths out."""
        return self._fit(seen, points_m, 2 * self.wavelength_m, more)[2]

    def moved(self, solution: Solution, seen: Observations, point_m: np.ndarray, covariance_m2: np.ndarray) -> Solution:
        """A solution at another locator's position, with the origin time that goes with it."""
        origin, arrivals, _ = self._fit(seen, point_m[None], self.wavelength_m, ())
        return Solution(point_m, float(origin[0]), arrivals[0].astype(float), covariance_m2, 0.0, solution.edge)

    def predict(self, seen: Observations, rim: bool = True) -> Solution:
        """A quick fit, to tell good picks from bad: in the volume, and its `rim` too."""
        (low, high), box = self.site.volume_m, self.site.reach_m if rim else self.site.volume_m
        posterior = search(lambda p, blur: self._fit(seen, p, blur, ())[2], box, self.wavelength_m, 48)
        inside = posterior.weight[((posterior.points_m >= low) & (posterior.points_m <= high)).all(axis=1)].sum()
        return replace(self._solve(seen, posterior, ()), edge=bool(inside < 0.1))

    def locate(self, seen: Observations, free: Solution, scale: float = 1.0, more: Sequence[Evidence] = ()) -> Solution:
        """The full solution. `free` is that of `predict`; `scale` multiplies the posterior's errors."""
        low, high = box = self.site.volume_m
        posterior = search(lambda p, blur: self._fit(seen, p, blur, more)[2], box, 0.4 * self.wavelength_m)
        best = self._solve(seen, posterior, more)
        point = best.position_m
        both = self._fit(seen, np.stack([point, free.position_m]), 0.3 * self.wavelength_m, more)[2]
        outside = free.edge and both[0] > both[1] + 4
        edge = bool(outside or (np.minimum(point - low, high - point) < 0.01 * (high - low) + posterior.size_m).any())
        # An error in the velocities stretches the whole ray, which no residual shows.
        distance = np.linalg.norm(self.tables.receivers.position_m - point, axis=1).mean()
        # The residuals say how good the picks really were, as against what the error model expected.
        residual = timing(seen, self.tables.times(point[None]), np.zeros(2))[1][0]
        strain = (_PRIOR_PICKS + residual / USUAL_MISFIT) / (_PRIOR_PICKS + max(seen.used.sum() - 3, 1))
        covariance = scale**2 * (strain * best.covariance_m2 + np.eye(3) * (_FINEST * self.wavelength_m) ** 2)
        covariance += np.eye(3) * (self.model_error * distance) ** 2
        if edge:  # the wall of the volume, not the data, made the posterior narrow
            beyond = np.linalg.norm(free.position_m - point) + 0.1 * np.median(high - low)
            covariance += free.covariance_m2 + np.eye(3) * beyond**2
        return Solution(point, best.origin_s, best.arrivals_s, covariance, best.misfit, edge)
