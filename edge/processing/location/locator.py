"""An event's hypocentre, origin time and errors, by grid search."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from edge.processing.location.alternatives import SinglePhaseFit, alternatives_covariance_m2
from edge.processing.location.errors import is_on_boundary, reduced_misfit, systematic_variance_m2
from edge.processing.location.misfit import MisfitTerms, with_observed_scatter
from edge.processing.location.model_errors import ModelErrors
from edge.processing.location.observations import Observations, OriginFit
from edge.processing.location.search import CELL_BLUR, Grid, Posterior, search
from edge.processing.location.split_timing import SplitTiming
from edge.site.boxes import distance_outside_m, is_inside
from edge.site.site import Site
from edge.site.tables import Rays, Tables
from edge.site.velocity import S

# A further negative log likelihood (points,), given the points' rays, their origin times (points,), and how far the
# source may lie from each in metres.
Likelihood = Callable[[Rays, np.ndarray, float], np.ndarray]

# The cells that a search splits at each level.
_FULL_BEAM = 112
_LOCAL_BEAM = 64  # around a preliminary origin
_QUICK_BEAM = 48

_FINEST_CELL = 0.4  # wavelengths, at which the full search of the volume ends
_REGION_RESOLUTION = 0.002  # of the region's radius, at which its search ends, if that is more than a wavelength
_SCREENING_COARSENESS = 2.0  # times as coarse, for a search that only asks whether the source could lie outside
_TIME_BLUR = 0.6  # of the time that a wave takes to cross a cell's blur; the rest is shared, and joins the origin time
_NEURAL_BLUR = 2  # wavelengths by which a neural locator's candidate position may be off
_LIKELY_EXCESS = 1.5  # by which a likely point's misfit may exceed the posterior's mean: a half for each coordinate
_MIN_ERROR = 0.25  # wavelengths; neighbouring picks err alike, so more receivers do not shrink the error without end

# The full search first keeps to a box around the preliminary origin. Its half-width is the sum of these two.
_LOCAL_SIGMAS = 5.0  # standard errors of that origin
_LOCAL_WAVELENGTHS = 2.0
_MAX_MARGIN_PROBABILITY = 0.002  # with more of the posterior in the box's outer wavelength, the volume is searched

# The prior over the region. Before its picks are seen, about one event in five is taken to lie outside the volume. The
# density drops at the boundary, and then with the cube of the distance, so that each doubling of that holds as much.
_BOUNDARY_MISFIT = 2.0
_PRIOR_POWER = 3.0
_PRIOR_SCALE = 0.25  # of the volume's mean side

# Probabilities of lying outside the volume.
_MAYBE_OUTSIDE = 0.15  # from which an origin is flagged, and gets the errors of the region's posterior
_OUTSIDE = 0.5  # from which it is located in the region
_FAR_OUTSIDE = 0.9  # from which a quick fit goes on to search the region
_MISSED_SOURCE = 15.0  # the region holds the volume; with so much more misfit, its coarse cells have lost a narrow peak
_POOR_FIT = 3.0  # the reduced misfit from which the region is screened, though P and S were both picked


def _with_unpicked(is_sv: np.ndarray, is_picked: np.ndarray, sv_delay_s: np.ndarray) -> np.ndarray:
    """Which S waves (receivers,) are SV. A receiver with no pick has the first, unless most picks are of the second."""
    is_sv_first = sv_delay_s < 0
    is_second = is_picked & (is_sv != is_sv_first)
    takes_second = is_second.sum() > is_picked.sum() / 2
    return np.where(is_picked, is_sv, is_sv_first != takes_second)


class Locator:
    """Searches a site's volume, and the region around it wherever the picks allow a source outside."""

    def __init__(self, site: Site, tables: Tables) -> None:
        self.site = site
        self.tables = tables
        top_layer, bottom_layer = site.model.layer_at(site.volume_m[:, 2])
        mean_speed_m_s = site.model.speed_m_s[:, top_layer : bottom_layer + 1].mean(axis=1)
        self.slowness_s_m = 1 / mean_speed_m_s  # (2,), of P and S in the volume
        self.wavelength_m = 1 / self.slowness_s_m[S] / site.settings.signal.band_hz[1]
        self.model_error = site.settings.model.error_percent / 100  # the relative standard error of the velocities
        self._model_errors = None
        if site.posterior and site.posterior.is_of(site.model):
            self._model_errors = ModelErrors(site.posterior, tables, self.wavelength_m)

    def quick_fit(self, observations: Observations) -> OriginFit:
        """A preliminary origin, in the volume and its margin. The region is searched only if the picks demand it."""
        terms = self._terms(observations)
        posterior = self._search(terms, (), self._reach_grid, self.wavelength_m, _QUICK_BEAM)
        if self._probability_outside(posterior) > _FAR_OUTSIDE:
            return replace(self.quick_fit_in_region(observations), is_edge=True)
        return self._point_estimate(terms, posterior, ())

    def quick_fit_in_region(self, observations: Observations) -> OriginFit:
        """A preliminary origin, anywhere in the region."""
        terms = self._terms(observations)
        posterior = self._search_region(terms, (), _QUICK_BEAM)
        origin = self._point_estimate(terms, posterior, [self._region_prior])
        return replace(origin, is_edge=self._probability_outside(posterior) > _OUTSIDE)

    def locate(
        self,
        observations: Observations,
        preliminary: OriginFit,
        error_scale: float = 1.0,
        likelihoods: Sequence[Likelihood] = (),
    ) -> OriginFit:
        """The final origin: in the volume, unless the region around it explains the picks better.

        Args:
            observations: the picks and their polarizations.
            preliminary: from `quick_fit` or `quick_fit_in_region`.
            error_scale: multiplies the posterior's standard errors.
            likelihoods: whatever else bears on the position.
        """
        observations = with_observed_scatter(observations, self.site.receivers.position_m, preliminary.position_m)
        terms = self._terms(observations)
        posterior = self._search_volume(terms, preliminary, likelihoods)
        if not terms.has_two_waves:
            posterior = posterior.with_log_distance_prior(self.site.receivers.position_m)
        origin = self._point_estimate(terms, posterior, likelihoods)

        is_at_boundary = is_on_boundary(self.site.volume_m, origin.position_m, posterior.size_m)
        is_suspect = is_at_boundary or preliminary.is_edge
        screened_outside = 0.0 if is_suspect else self._screen_region(terms, origin, likelihoods)
        if is_suspect or screened_outside >= _MAYBE_OUTSIDE:
            regional = self._search_region(terms, likelihoods, _FULL_BEAM)
            outside = self._probability_outside(regional)
            has_missed_source = regional.misfit.min() > posterior.misfit.min() + _MISSED_SOURCE
            if has_missed_source:
                origin = replace(origin, is_edge=is_at_boundary)
            elif is_at_boundary or outside > _OUTSIDE:
                origin = self._point_estimate(terms, regional, [*likelihoods, self._region_prior])
                origin = replace(origin, is_edge=True)
            elif max(outside, screened_outside) >= _MAYBE_OUTSIDE:  # both are sampled, and the more cautious holds
                origin = replace(origin, covariance_m2=regional.covariance_about(origin.position_m), is_edge=True)
        return self._with_total_errors(observations, terms, origin, error_scale, likelihoods)

    def misfit(self, observations: Observations, likelihoods: Sequence[Likelihood], points_m: np.ndarray) -> np.ndarray:
        """The misfit (points,) of a neural locator's candidate positions.

        Args:
            observations: the picks and their polarizations.
            likelihoods: whatever else bears on the position.
            points_m: the positions (points, 3), which may each be two wavelengths off.
        """
        rays = self.tables.rays(points_m)
        return self._misfit(self._terms(observations), likelihoods, rays, _NEURAL_BLUR * self.wavelength_m)

    def origin_at(self, observations: Observations, position_m: np.ndarray, covariance_m2: np.ndarray) -> OriginFit:
        """An origin at another locator's position, with the origin time that fits it.

        Args:
            observations: the picks.
            position_m: the position, which may be a wavelength off.
            covariance_m2: that locator's errors.
        """
        rays = self.tables.rays(position_m[None])
        return self._origin(self._terms(observations), rays, self.wavelength_m, covariance_m2, misfit=0.0)

    @cached_property
    def _volume_grid(self) -> Grid:
        return Grid.filling(self.tables, self.site.volume_m)

    @cached_property
    def _reach_grid(self) -> Grid:
        return Grid.filling(self.tables, self.site.reach_m)

    @cached_property
    def _region_grid(self) -> Grid:
        return Grid.filling(self.tables, self.site.region_m)

    def _terms(self, observations: Observations) -> MisfitTerms:
        """The misfits of some picks. In anisotropic rock they tell SV from SH."""
        if not (self.tables.has_sv and observations.is_picked[S].any()):
            return MisfitTerms(observations)
        _, top_hz = self.site.settings.signal.band_hz
        return MisfitTerms(observations, SplitTiming(observations, top_hz))

    def _time_blur_s(self, blur_m: float) -> np.ndarray:
        """How far the P and S traveltimes (2,) are off, for a source `blur_m` from the point that is tried."""
        return _TIME_BLUR * blur_m * self.slowness_s_m

    def _misfit(self, terms: MisfitTerms, likelihoods: Sequence[Likelihood], rays: Rays, blur_m: float) -> np.ndarray:
        """The total misfit of each point, which represents all sources within `blur_m` of it."""
        origin_s, misfit = terms.timing(rays, self._time_blur_s(blur_m))
        misfit += terms.polarization(rays, blur_m)
        for likelihood in likelihoods:
            misfit = misfit + likelihood(rays, origin_s, blur_m)
        return misfit

    def _region_prior(self, rays: Rays, _origin_s: np.ndarray, blur_m: float) -> np.ndarray:
        """A `Likelihood` that is uniform in the volume, and falls off outside it."""
        volume_m = self.site.volume_m
        outside_m = np.maximum(distance_outside_m(volume_m, rays.points_m) - blur_m, 0)
        mean_side_m = np.ptp(volume_m, axis=0).prod() ** (1 / 3)
        fall_off = _PRIOR_POWER * np.log1p(outside_m / (_PRIOR_SCALE * mean_side_m))
        return _BOUNDARY_MISFIT * (outside_m > 0) + fall_off

    def _probability_outside(self, posterior: Posterior) -> float:
        is_outside = ~is_inside(self.site.volume_m, posterior.points_m)
        return float(posterior.weight[is_outside].sum())

    def _search(
        self, terms: MisfitTerms, likelihoods: Sequence[Likelihood], grid: Grid, finest_m: float, beam: int
    ) -> Posterior:
        return search(partial(self._misfit, terms, likelihoods), self.tables, grid, finest_m, beam)

    def _search_region(
        self, terms: MisfitTerms, likelihoods: Sequence[Likelihood], beam: int, coarseness: float = 1.0
    ) -> Posterior:
        resolution_m = max(self.wavelength_m, _REGION_RESOLUTION * self.site.settings.region.outer_m)
        with_prior = [*likelihoods, self._region_prior]
        return self._search(terms, with_prior, self._region_grid, coarseness * resolution_m, beam)

    def _search_volume(
        self, terms: MisfitTerms, preliminary: OriginFit, likelihoods: Sequence[Likelihood]
    ) -> Posterior:
        """With two waves, the preliminary origin has ruled out most of the volume."""
        volume_m = self.site.volume_m
        finest_m = _FINEST_CELL * self.wavelength_m
        centre_m = preliminary.position_m
        is_constrained = terms.has_two_waves and not preliminary.is_edge
        if is_constrained and is_inside(volume_m, centre_m):
            sigma_m = np.sqrt(np.diag(preliminary.covariance_m2))
            half_width_m = _LOCAL_SIGMAS * sigma_m + _LOCAL_WAVELENGTHS * self.wavelength_m
            local_box_m = np.clip([centre_m - half_width_m, centre_m + half_width_m], *volume_m)
            grid = Grid.filling(self.tables, local_box_m, finest_m)
            posterior = self._search(terms, likelihoods, grid, finest_m, _LOCAL_BEAM)

            from_centre_m = np.abs(posterior.points_m - centre_m)
            is_in_margin = (from_centre_m > half_width_m - self.wavelength_m).any(axis=1)
            if posterior.weight[is_in_margin].sum() < _MAX_MARGIN_PROBABILITY:
                return posterior
        return self._search(terms, likelihoods, self._volume_grid, finest_m, _FULL_BEAM)

    def _screen_region(self, terms: MisfitTerms, origin: OriginFit, likelihoods: Sequence[Likelihood]) -> float:
        """A rough probability that the source lies outside the volume. It is zero where two waves fit well."""
        if terms.has_two_waves and self._reduced_misfit(terms, origin) <= _POOR_FIT:
            return 0.0
        posterior = self._search_region(terms, likelihoods, _QUICK_BEAM, _SCREENING_COARSENESS)
        return self._probability_outside(posterior)

    def _point_estimate(self, terms: MisfitTerms, posterior: Posterior, likelihoods: Sequence[Likelihood]) -> OriginFit:
        """The posterior's mean; or the likely cell nearest to it, where the mean itself is unlikely, as in a ring."""
        position_m = posterior.weight @ posterior.points_m
        blur_m = CELL_BLUR * float(posterior.size_m.max())
        max_likely_misfit = posterior.weight @ posterior.misfit + _LIKELY_EXCESS
        rays = self.tables.rays(position_m[None])
        if self._misfit(terms, likelihoods, rays, blur_m)[0] > max_likely_misfit:
            distance_m = np.linalg.norm(posterior.points_m - position_m, axis=1)
            distance_m[posterior.misfit > max_likely_misfit] = np.inf
            position_m = posterior.points_m[distance_m.argmin()]
            rays = self.tables.rays(position_m[None])
        covariance_m2 = posterior.covariance_about(position_m)
        return self._origin(terms, rays, 0.0, covariance_m2, float(posterior.misfit.min()))

    def _origin(
        self, terms: MisfitTerms, rays: Rays, blur_m: float, covariance_m2: np.ndarray, misfit: float
    ) -> OriginFit:
        """The origin at the one point of `rays`, with its best origin time and its predicted arrivals."""
        origins_s, _ = terms.timing(rays, self._time_blur_s(blur_m))
        origin_s = float(origins_s[0])
        arrivals_s = origin_s + rays.time_s[..., 0].astype(float)
        origin = OriginFit(
            position_m=rays.points_m[0],
            origin_s=origin_s,
            arrivals_s=arrivals_s,
            arriving=rays.arriving[:, :, 0],
            covariance_m2=covariance_m2,
            misfit=misfit,
        )
        if rays.sv_delay_s is None:
            return origin
        sv_delay_s = rays.sv_delay_s[:, 0].astype(float)
        is_sv = _with_unpicked(terms.timing.picked_as_sv(rays)[:, 0], terms.is_picked[S], sv_delay_s)
        arrivals_s[S] += is_sv * sv_delay_s
        return replace(origin, arrivals_s=arrivals_s, sv_delay_s=sv_delay_s, is_sv=is_sv)

    def _reduced_misfit(self, terms: MisfitTerms, origin: OriginFit) -> float:
        return reduced_misfit(terms, self.tables.rays(origin.position_m[None]))

    def _fit_alone(
        self, joint_m: np.ndarray, likelihoods: Sequence[Likelihood], observations: Observations
    ) -> SinglePhaseFit:
        """A coarse search with the picks of one phase, compared with the origin of all picks at `joint_m`."""
        terms = self._terms(observations)
        posterior = self._search(terms, likelihoods, self._reach_grid, self.wavelength_m, _QUICK_BEAM)
        blur_m = CELL_BLUR * float(posterior.size_m.max())
        joint_misfit = self._misfit(terms, likelihoods, self.tables.rays(joint_m[None]), blur_m)[0]
        return SinglePhaseFit(posterior.covariance_about(joint_m), float(posterior.misfit.min()), float(joint_misfit))

    def _with_total_errors(
        self,
        observations: Observations,
        terms: MisfitTerms,
        origin: OriginFit,
        error_scale: float,
        likelihoods: Sequence[Likelihood],
    ) -> OriginFit:
        """The posterior's covariance, scaled by the quality of the fit and widened by the errors that it lacks."""
        reduced = self._reduced_misfit(terms, origin)
        floor_m2 = np.eye(3) * (_MIN_ERROR * self.wavelength_m) ** 2
        random_m2 = error_scale**2 * (reduced * origin.covariance_m2 + floor_m2)

        fit_alone = partial(self._fit_alone, origin.position_m, likelihoods)
        alternatives_m2 = alternatives_covariance_m2(observations, reduced, fit_alone)
        systematic_m2 = np.eye(3) * systematic_variance_m2(self.site, origin, not terms.has_two_waves)
        if self._model_errors:
            systematic_m2 += self._model_errors.covariance_m2(observations, origin)
        return replace(origin, covariance_m2=random_m2 + alternatives_m2 + systematic_m2)
