"""An event's position, origin time and errors."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from edge.processing.location.misfit import USUAL_MISFIT, Terms, with_observed_scatter
from edge.processing.location.observations import Observations, OriginFit, is_single_phase
from edge.processing.location.search import BEAM, CELL_BLUR, NEAR_BEAM, QUICK_BEAM, Grid, Posterior, search
from edge.site.site import Site
from edge.site.tables import Rays, Tables, inside

# More misfit for some points, given their origin times (points,) and how far off they may be, in metres.
Likelihood = Callable[[Rays, np.ndarray, float], np.ndarray]

_PRIOR_PICKS = 8  # the error model counts as much as the residuals of so many picks
_FINEST = 0.25  # wavelengths; neighbouring picks err alike, so more receivers do not shrink the error without end
# Before its picks are seen, about one event in five is taken to lie outside the volume. The chance for each cubic
# metre drops at the wall, and then with the cube of the distance, so that each doubling of it holds as much.
_WALL_MISFIT, _FALLING_POWER, _FALLING_SCALE = 2.0, 3.0, 0.25  # the scale is over the volume's mean side
_MAYBE_OUTSIDE, _OUTSIDE, _PUSHED_OUT = 0.15, 0.5, 0.9  # of the posterior
_POOR_FIT = 3.0  # times the misfit that the picks' errors would give
# Shares of a distance that add to the errors outside: of that beyond the volume, whose rock nobody has calibrated,
# and of the whole ray, whose direction all tools misjudge alike.
_UNKNOWN_ROCK, _UNKNOWN_DIRECTION = 0.05, 0.02
_UNKNOWN_PHASE = 0.5  # a lone wave's curvature puts it far off if P was taken for S, or S for P
_FINEST_CELL = 0.4  # wavelengths
# The full search keeps to the quick fit's surroundings: so many of its errors, and so many wavelengths more.
_NEAR_ERRORS, _NEAR_WAVELENGTHS = 5.0, 2.0
_SPILLED = 0.002  # of the posterior; with more at the rim of those surroundings, the whole volume is searched
_GLANCE = 2.0  # times as coarse, for a search that only asks whether the source could lie outside
_REGION_RESOLUTION = 0.002  # of the region's reach
# Of the time that a wave takes to cross a cell's blur; the rest is shared, and goes into the origin time.
_TIME_BLUR = 0.6
_USUAL_EXCESS = 1.5  # by which a likely point's misfit may exceed the posterior's mean: a half for each coordinate
_UNKNOWNS = 3  # the coordinates, which are taken from the picks' degrees of freedom; the origin time is not
_WALL_MARGIN = 0.01  # of a box's side


class Locator:
    """Searches the volume, and the region around it wherever the picks leave room for doubt."""

    def __init__(self, site: Site, tables: Tables) -> None:
        self.site, self.tables = site, tables
        layers = site.model.layer_at(site.volume_m[:, 2])
        self.slowness_s_m = 1 / site.model.speed_m_s[:, layers[0] : layers[1] + 1].mean(axis=1)
        self.wavelength_m = 1 / self.slowness_s_m[1] / site.settings.signal.band_hz[1]
        self.model_error = site.settings.model.error_percent / 100

    @cached_property
    def _volume(self) -> Grid:
        return Grid.filling(self.tables, self.site.volume_m)

    @cached_property
    def _reach(self) -> Grid:
        return Grid.filling(self.tables, self.site.reach_m)

    @cached_property
    def _region(self) -> Grid:
        return Grid.filling(self.tables, self.site.region_m)

    def _misfit(self, terms: Terms, more: Sequence[Likelihood], rays: Rays, blur_m: float) -> np.ndarray:
        """Of each point, and with it the `more` evidence. A point stands for all within `blur_m` of it."""
        origin_s, misfit = terms.timing(rays, _TIME_BLUR * blur_m * self.slowness_s_m)
        misfit += terms.polarization(rays, blur_m)
        return sum((evidence(rays, origin_s, blur_m) for evidence in more), misfit)

    def _search(self, terms: Terms, more: Sequence[Likelihood], grid: Grid, finest_m: float, beam: int) -> Posterior:
        return search(partial(self._misfit, terms, more), self.tables, grid, finest_m, beam)

    def _arrivals(self, terms: Terms, rays: Rays, blur_m: float) -> tuple[float, np.ndarray, np.ndarray]:
        """Of one point: the origin time, and the times and directions of its arrivals, as a `OriginFit` has them."""
        origins_s, _ = terms.timing(rays, _TIME_BLUR * blur_m * self.slowness_s_m)
        origin_s = float(origins_s[0])
        return origin_s, origin_s + rays.time_s[..., 0].astype(float), rays.arriving[:, :, 0]

    def _solve(self, terms: Terms, posterior: Posterior, more: Sequence[Likelihood]) -> OriginFit:
        """The posterior's mean, or the likely cell nearest to it where the mean itself is unlikely."""
        point = posterior.weight @ posterior.points_m
        rays = self.tables.rays(point[None])
        blur_m = CELL_BLUR * float(posterior.size_m.max())
        usual = posterior.weight @ posterior.misfit + _USUAL_EXCESS
        if self._misfit(terms, more, rays, blur_m)[0] > usual:
            distance = np.linalg.norm(posterior.points_m - point, axis=1)
            point = posterior.points_m[np.where(posterior.misfit <= usual, distance, np.inf).argmin()]
            rays = self.tables.rays(point[None])
        misfit = float(posterior.misfit.min())
        return OriginFit(point, *self._arrivals(terms, rays, 0.0), posterior.covariance_about(point), misfit)

    def misfit(self, observations: Observations, more: Sequence[Likelihood], points_m: np.ndarray) -> np.ndarray:
        """The misfit (points,) of positions (points, 3) that may each be two wavelengths off."""
        return self._misfit(Terms(observations), more, self.tables.rays(points_m), 2 * self.wavelength_m)

    def origin_at(self, observations: Observations, point_m: np.ndarray, covariance_m2: np.ndarray) -> OriginFit:
        """A solution at another locator's position, with the origin time that goes with it."""
        arrivals = self._arrivals(Terms(observations), self.tables.rays(point_m[None]), self.wavelength_m)
        return OriginFit(point_m, *arrivals, covariance_m2, 0.0)

    def quick_fit(self, observations: Observations) -> OriginFit:
        """A quick fit, to tell good picks from bad. It leaves the volume's rim only if the picks push it out."""
        terms = Terms(observations)
        posterior = self._search(terms, (), self._reach, self.wavelength_m, QUICK_BEAM)
        if self._share_outside(posterior) > _PUSHED_OUT:
            return replace(self.quick_fit_in_region(observations), is_edge=True)
        return self._solve(terms, posterior, ())

    def _share_outside(self, posterior: Posterior) -> float:
        return float(posterior.weight[~inside(self.site.volume_m, posterior.points_m)].sum())

    def _beyond_m(self, points_m: np.ndarray) -> np.ndarray:
        """How far outside the volume points (..., 3) lie."""
        return np.linalg.norm(points_m - np.clip(points_m, *self.site.volume_m), axis=-1)

    def _unlikely(self, rays: Rays, _origin_s: np.ndarray, blur_m: float) -> np.ndarray:
        """The prior of the region, as more misfit."""
        beyond_m = np.maximum(self._beyond_m(rays.points_m) - blur_m, 0)
        scale_m = _FALLING_SCALE * np.ptp(self.site.volume_m, axis=0).prod() ** (1 / 3)
        return _WALL_MISFIT * (beyond_m > 0) + _FALLING_POWER * np.log1p(beyond_m / scale_m)

    def _search_region(self, terms: Terms, more: Sequence[Likelihood], beam: int, coarser: float = 1.0) -> Posterior:
        finest_m = coarser * max(self.wavelength_m, _REGION_RESOLUTION * self.site.settings.region.outer_m)
        return self._search(terms, (*more, self._unlikely), self._region, finest_m, beam)

    def _search_volume(self, terms: Terms, free: OriginFit, more: Sequence[Likelihood]) -> Posterior:
        """With P and S, the quick fit has already ruled out most of the volume."""
        volume_m, finest_m = self.site.volume_m, _FINEST_CELL * self.wavelength_m
        if not (is_single_phase(terms.used) or free.is_edge) and inside(volume_m, free.position_m):
            reach_m = _NEAR_ERRORS * np.sqrt(np.diag(free.covariance_m2)) + _NEAR_WAVELENGTHS * self.wavelength_m
            near_m = np.clip([free.position_m - reach_m, free.position_m + reach_m], *volume_m)
            grid = Grid.filling(self.tables, near_m, finest_m)
            posterior = self._search(terms, more, grid, finest_m, NEAR_BEAM)
            at_rim = (np.abs(posterior.points_m - free.position_m) > reach_m - self.wavelength_m).any(axis=1)
            if posterior.weight[at_rim].sum() < _SPILLED:
                return posterior
        return self._search(terms, more, self._volume, finest_m, BEAM)

    def quick_fit_in_region(self, observations: Observations) -> OriginFit:
        """A quick fit in the whole region."""
        terms = Terms(observations)
        posterior = self._search_region(terms, (), QUICK_BEAM)
        return replace(
            self._solve(terms, posterior, (self._unlikely,)), is_edge=self._share_outside(posterior) > _OUTSIDE
        )

    def _strain(self, terms: Terms, point_m: np.ndarray) -> float:
        """The timing misfit over that which the error model expects, drawn towards one where picks are few.

        It serves as a reduced chi-square does, as a factor on variances, and is below one for a very good fit.
        """
        _, misfit = terms.timing(self.tables.rays(point_m[None]), np.zeros(2))
        observed = misfit[0] / USUAL_MISFIT
        expected = max(terms.used.sum() - _UNKNOWNS, 1)
        return float((_PRIOR_PICKS + observed) / (_PRIOR_PICKS + expected))

    def _with_errors(self, terms: Terms, best: OriginFit, scale: float) -> OriginFit:
        """The posterior's covariance, scaled by the quality of the fit and widened by what no search can see."""
        point, floor_m = best.position_m, _FINEST * self.wavelength_m
        covariance = scale**2 * (self._strain(terms, point) * best.covariance_m2 + np.eye(3) * floor_m**2)
        # An error in the velocities stretches the whole ray, which no residual shows.
        distance_m = self.site.receivers.mean_distance_m(point)
        unseen_m = [self.model_error * distance_m]
        if best.is_edge:
            unseen_m += [_UNKNOWN_ROCK * self._beyond_m(point), _UNKNOWN_DIRECTION * distance_m]
        if best.is_edge and is_single_phase(terms.used):
            unseen_m.append(_UNKNOWN_PHASE * distance_m)
        if best.is_edge and _at_wall(self.site.region_m, point, np.zeros(3), top=False):
            unseen_m.append(distance_m)  # it may lie anywhere beyond the region
        return replace(best, covariance_m2=covariance + np.eye(3) * np.square(unseen_m).sum())

    def _glance_outside(self, terms: Terms, best: OriginFit, more: Sequence[Likelihood]) -> float:
        """A rough chance that the source lies outside. S minus P and a good fit pin an event down, and leave none."""
        if not (is_single_phase(terms.used) or self._strain(terms, best.position_m) > _POOR_FIT):
            return 0.0
        return self._share_outside(self._search_region(terms, more, QUICK_BEAM, _GLANCE))

    def locate(
        self, observations: Observations, free: OriginFit, scale: float = 1.0, more: Sequence[Likelihood] = ()
    ) -> OriginFit:
        """The full solution: in the volume, unless the region around it explains the picks better.

        Args:
            seen: the picks and their polarizations.
            free: a quick fit, from `predict` or `anywhere`.
            scale: multiplies the posterior's errors.
            more: whatever else bears on the position.
        """
        terms = Terms(with_observed_scatter(observations, self.site.receivers.position_m, free.position_m))
        posterior = self._search_volume(terms, free, more)
        best = self._solve(terms, posterior, more)
        at_wall = _at_wall(self.site.volume_m, best.position_m, posterior.size_m)
        glanced = 0.0 if at_wall or free.is_edge else self._glance_outside(terms, best, more)
        if not (at_wall or free.is_edge or glanced >= _MAYBE_OUTSIDE):
            return self._with_errors(terms, best, scale)
        around = self._search_region(terms, more, BEAM)
        outside = self._share_outside(around)
        if at_wall or outside > _OUTSIDE:
            best = replace(self._solve(terms, around, (*more, self._unlikely)), is_edge=True)
        elif max(outside, glanced) >= _MAYBE_OUTSIDE:  # both are drawn by chance, and the more cautious holds
            best = replace(best, covariance_m2=around.covariance_about(best.position_m), is_edge=True)
        return self._with_errors(terms, best, scale)


def _at_wall(box_m: np.ndarray, point_m: np.ndarray, cell_m: np.ndarray, top: bool = True) -> bool:
    """Whether a point lies within a cell, and a hundredth of the box, of one of its walls, its `top` among them."""
    low_m, high_m = box_m
    margin_m = _WALL_MARGIN * np.ptp(box_m, axis=0) + cell_m
    near_low = point_m - low_m < margin_m
    near_high = high_m - point_m < margin_m
    return bool(near_low[: 3 if top else 2].any() or near_high.any())
