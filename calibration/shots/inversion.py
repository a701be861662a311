"""Inversion of the shots' arrival times for the layers' velocities and anisotropy, and the receivers' statics.

The unknowns are, in order: the change of each layer's `LAYER_PARAMETERS` (5, layers), that of each static
(2, receivers), and each shot's firing time. The first two parts are the *model*.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from calibration.shots.arrivals import PICKS, ShotArrivals
from calibration.shots.prior import prior_covariance
from calibration.traveltimes.derivatives import layer_parameters, times_and_derivatives
from calibration.traveltimes.nonlinloc import read_grids
from calibration.traveltimes.slowness import has_axial_cusp
from edge.numerics import MAD_TO_SIGMA
from edge.processing.location.misfit import FREEDOM, student
from edge.site.posterior import LAYER_PARAMETERS, ModelPosterior
from edge.site.site import Site
from edge.site.velocity import SH, SV, THOMSEN_RANGE, P, S

_LOG_VELOCITIES = slice(0, 2)  # among `LAYER_PARAMETERS`
THOMSEN = slice(2, 5)
_STATIC_OF_WAVE = [P, S, S]  # for P, SH and SV
_FIRING_SIGMA_S = 1000  # as good as unknown
_MAX_DELTA_EXCESS = 0.3  # over epsilon, in units of (Vs/Vp)²; from about a half, SV has a cusp that cannot be traced
_CLIP_QUANTILES = (0.1, 0.9)  # beyond which a residual does not move a firing time

_MAX_ITERATIONS = 24  # of Gauss-Newton
_FULL_STEPS = 12  # later steps are halved, since a ray that turns into a head wave and back can make them cycle
_CONVERGED_SIGMAS = 0.05  # of an arrival's error, by which a last step changes its computed time
_SCALE_ITERATIONS = 30  # of expectation-maximisation, for the scale of Student's t

_DRAWS = 64  # from the posterior, which give a standard error to a tenth of itself


def computed_times(site: Site, positions_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The traveltimes (shots, 3, receivers) of P, SH and SV from positions (shots, 3), with the site's statics.

    Returns:
        The times in seconds, and their derivatives (shots, 3, receivers, 5, layers) by `LAYER_PARAMETERS`.
    """
    if site.settings.model.grids:
        times_s = read_grids(site).times(positions_m).astype(float)[:, _STATIC_OF_WAVE]
        return times_s, np.zeros((*times_s.shape, *layer_parameters(site.model).shape))
    waves = P, SH, SH if has_axial_cusp(site.model).any() else SV
    traced = [times_and_derivatives(site.model, wave, positions_m, site.receivers.position_m) for wave in waves]
    times_s, derivatives_s = (np.stack(of_waves, axis=1) for of_waves in zip(*traced, strict=True))
    return times_s + site.receivers.static_s[_STATIC_OF_WAVE], derivatives_s


def pick_residuals(site: Site, arrivals: ShotArrivals) -> np.ndarray:
    """Picked minus computed times (shots, 2, receivers), less each firing time; NaN where there is no pick."""
    times_s, _ = computed_times(site, arrivals.positions_m)
    firing_s = np.nanmedian(arrivals.time_s[:, P, None] - times_s[:, P, None], axis=2, keepdims=True)
    waves = arrivals.waves(times_s + firing_s, arrivals.sigma_s[:, S], site.settings.signal.band_hz[1])
    delay_s = (arrivals.time_s - np.take_along_axis(times_s, waves, axis=1))[:, PICKS]
    low_s, high_s = np.nanquantile(delay_s, _CLIP_QUANTILES, axis=(1, 2), keepdims=True)
    return delay_s - np.nanmean(np.clip(delay_s, low_s, high_s), axis=(1, 2), keepdims=True)


@dataclass(frozen=True)
class Inversion:
    """A fitted model, with its uncertainty. That includes the anisotropy's, even if it was held as it started."""

    site: Site
    arrivals: ShotArrivals
    computed_s: np.ndarray  # (shots, 3, receivers): the arrival times of P, SH and SV, firing times included
    waves: np.ndarray  # (shots, 4, receivers): which of those each arrival is
    scatter: float  # the residuals' robust standard deviation, over the arrivals' stated errors
    covariance: np.ndarray  # of the model, flat
    log_evidence: float  # the marginal likelihood, but for a constant that depends on the arrivals alone

    @property
    def residual_s(self) -> np.ndarray:
        """Observed minus computed times (shots, 4, receivers); NaN where there is no arrival."""
        return self.arrivals.time_s - np.take_along_axis(self.computed_s, self.waves, axis=1)

    def layer_weights(self) -> np.ndarray:
        """The share (layers,) of the shots' P traveltime that is spent in each layer. The model must be layered."""
        _, derivatives_s = computed_times(self.site, self.arrivals.positions_m)
        layer_s = derivatives_s[:, P, :, LAYER_PARAMETERS.index("log_vp")].sum(axis=(0, 1))
        return layer_s / layer_s.sum()

    def posterior(self) -> ModelPosterior:
        """Models drawn from the Gaussian posterior. They are the same at every call."""
        normal = np.random.default_rng(0).standard_normal((_DRAWS, len(self.covariance)))
        draws = normal @ np.linalg.cholesky(self.covariance).T
        of_layers, of_statics = np.split(draws, [layer_parameters(self.site.model).size], axis=1)
        return ModelPosterior(
            top_m=self.site.model.top_m,
            stations=self.site.receivers.names,
            shots_m=self.arrivals.positions_m,
            layer_changes=of_layers.reshape(_DRAWS, len(LAYER_PARAMETERS), -1),
            static_changes_s=of_statics.reshape(_DRAWS, 2, -1),
        )

    def time_errors_s(self, positions_m: np.ndarray) -> np.ndarray:
        """The standard errors (shots, 3, receivers) of traveltimes from positions, relative to each one's mean P."""
        posterior = self.posterior()
        _, derivatives_s = computed_times(self.site, positions_m)
        changes_s = np.tensordot(posterior.layer_changes, derivatives_s, axes=([1, 2], [3, 4]))
        changes_s += posterior.static_changes_s[:, None, _STATIC_OF_WAVE]
        changes_s -= changes_s[:, :, P, None].mean(axis=-1, keepdims=True)
        return np.sqrt(np.square(changes_s).mean(axis=0))


def _scatter(scores: np.ndarray) -> float:
    """A robust standard deviation of residuals over their errors; zero if there are none."""
    return MAD_TO_SIGMA * float(np.median(np.abs(scores))) if scores.size else 0.0


def _best_scaled_misfit(scores: np.ndarray) -> float:
    """The negative log likelihood of residuals over their errors, with those errors widened as far as fits best."""
    if not scores.size:
        return 0.0
    variance = 1.0
    for _ in range(_SCALE_ITERATIONS):
        weight = (FREEDOM + 1) / (FREEDOM + scores**2 / variance)
        variance = max(float(np.mean(weight * scores**2)), 1.0)
    return float(student(scores**2 / variance).sum() + scores.size * np.log(variance) / 2)


class _Problem:
    """The unknowns of one inversion, and what they predict. Each row is one arrival."""

    def __init__(self, start: Site, arrivals: ShotArrivals, fits_anisotropy: bool) -> None:
        self._start = start
        self._arrivals = arrivals
        self._fits_anisotropy = fits_anisotropy
        self._start_parameters = layer_parameters(start.model)
        self._is_observed = np.isfinite(arrivals.time_s)
        self._shot, kind, self._receiver = np.nonzero(self._is_observed)
        self._is_s = kind != P
        self._sigma_s = arrivals.sigma_s[self._is_observed]

        shots, _, receivers = arrivals.time_s.shape
        self._layers = slice(0, self._start_parameters.size)
        self._statics = slice(self._layers.stop, self._layers.stop + 2 * receivers)
        self._firing = slice(self._statics.stop, self._statics.stop + shots)
        self._precision = block_diag(np.linalg.inv(prior_covariance(start)), np.eye(shots) / _FIRING_SIGMA_S**2)
        self._linear_jacobian = sparse.hstack(
            [
                sparse.identity(2 * receivers, format="csr")[self._is_s * receivers + self._receiver],
                sparse.identity(shots, format="csr")[self._shot],
            ]
        )
        self._is_free = np.ones(len(self._precision), bool)
        self._is_free[self._layers].reshape(self._start_parameters.shape)[THOMSEN] = fits_anisotropy

    def solve(self) -> Inversion:
        """Gauss-Newton with a Gaussian prior (Tarantola 2005, section 3.2), reweighted for Student's t."""
        arrivals = self._arrivals
        top_hz = self._start.settings.signal.band_hz[1]
        free = np.ix_(self._is_free, self._is_free)
        unknowns = np.zeros(len(self._precision))
        start_s, _ = computed_times(self._start, arrivals.positions_m)
        unknowns[self._firing] = np.nanmedian(arrivals.time_s[:, P] - start_s[:, P], axis=1)
        s_factor = np.inf  # at first no time is near its own, so the polarization alone tells SH from SV

        for iteration in range(_MAX_ITERATIONS):
            site = self._site(unknowns)
            computed_s, derivatives_s = computed_times(site, arrivals.positions_m)
            computed_s += unknowns[self._firing, None, None]
            waves = arrivals.waves(computed_s, s_factor * arrivals.sigma_s[:, S], top_hz)
            rows = self._shot, waves[self._is_observed], self._receiver
            residual_s = arrivals.time_s[self._is_observed] - computed_s[rows]

            # While the model is far off, the errors are widened to the residuals, so that none is an outlier yet.
            scores = residual_s / self._sigma_s
            p_factor = max(_scatter(scores[~self._is_s]), 1.0)
            s_factor = max(_scatter(scores[self._is_s]), 1.0)
            sigma_s = self._sigma_s * np.where(self._is_s, s_factor, p_factor)
            weight = (FREEDOM + 1) / (FREEDOM * sigma_s**2 + residual_s**2)

            by_layers = sparse.csr_matrix(derivatives_s[rows].reshape(len(residual_s), -1))
            jacobian = sparse.hstack([by_layers, self._linear_jacobian], format="csr")
            normal_matrix = (jacobian.T @ sparse.diags(weight) @ jacobian).toarray() + self._precision
            gradient = jacobian.T @ (weight * residual_s) - self._precision @ unknowns
            step = np.zeros(len(unknowns))
            step[self._is_free] = np.linalg.solve(normal_matrix[free], gradient[self._is_free])
            stepped = self._bounded(unknowns + (step if iteration < _FULL_STEPS else step / 2))
            change = np.abs(jacobian @ (stepped - unknowns) / sigma_s).max()
            if change < _CONVERGED_SIGMAS or iteration == _MAX_ITERATIONS - 1:
                break
            unknowns = stepped

        # Laplace's approximation of the evidence (MacKay 2003, chapter 28).
        data_misfit = _best_scaled_misfit(scores[self._is_s]) + _best_scaled_misfit(scores[~self._is_s])
        prior_misfit = unknowns @ self._precision @ unknowns / 2
        occam_misfit = (np.linalg.slogdet(normal_matrix[free])[1] - np.linalg.slogdet(self._precision[free])[1]) / 2
        model = slice(0, self._statics.stop)
        return Inversion(
            site=site,
            arrivals=arrivals,
            computed_s=computed_s,
            waves=waves,
            scatter=_scatter(scores),
            covariance=np.linalg.inv(normal_matrix)[model, model],
            log_evidence=-float(data_misfit + prior_misfit + occam_misfit),
        )

    def _parameters(self, unknowns: np.ndarray) -> np.ndarray:
        return self._start_parameters + unknowns[self._layers].reshape(self._start_parameters.shape)

    def _site(self, unknowns: np.ndarray) -> Site:
        """The starting site with the unknowns' changes of the model applied."""
        start = self._start
        parameters = self._parameters(unknowns)
        model = replace(start.model, speed_m_s=np.exp(parameters[_LOG_VELOCITIES]), thomsen=parameters[THOMSEN])
        static_s = start.receivers.static_s + unknowns[self._statics].reshape(2, -1)
        return replace(start, model=model, receivers=replace(start.receivers, static_s=static_s))

    def _bounded(self, unknowns: np.ndarray) -> np.ndarray:
        """With Thomsen's parameters kept to those that a site file takes, and through which SV can be traced."""
        if not self._fits_anisotropy:
            return unknowns
        parameters = self._parameters(unknowns)
        log_vp, log_vs, epsilon, delta, _ = parameters
        parameters[THOMSEN] = parameters[THOMSEN].clip(*THOMSEN_RANGE)
        np.minimum(delta, epsilon + _MAX_DELTA_EXCESS * np.exp(2 * (log_vs - log_vp)), out=delta)
        bounded = unknowns.copy()
        bounded[self._layers] = (parameters - self._start_parameters).ravel()
        return bounded


def invert(start: Site, arrivals: ShotArrivals, fits_anisotropy: bool) -> Inversion:
    """The model that fits the shots best, while staying near the starting one.

    Args:
        start: the starting model.
        arrivals: the shots' positions and times.
        fits_anisotropy: whether Thomsen's parameters may change.
    """
    return _Problem(start, arrivals, fits_anisotropy).solve()
