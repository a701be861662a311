"""The errors of a stacked source's position that its likelihood does not show."""

import numpy as np

from edge.processing.detection.stack.geometry import StackGeometry
from edge.processing.detection.stack.radiation import moveout_covariance_s2_m2
from edge.processing.detection.stack.source import Source
from edge.processing.location.errors import systematic_variance_m2
from edge.processing.location.model_errors import ModelErrors
from edge.processing.location.observations import OriginFit, observed_times
from edge.site.stacking import MOST_PICKED_WHOLE, spread_evenly
from edge.site.velocity import P

# The RMS change of phase across the array that statics and waveforms which vary smoothly may pass off as a move.
_SMOOTH_ERROR_RAD = 0.1
_SIDE_LOBE_RAD = 2.0  # likewise, between a source and its nearest side lobes


class StackErrors:
    """Adds the errors of the statics and of the velocities, as the grid search does."""

    def __init__(self, geometry: StackGeometry) -> None:
        self._geometry = geometry
        self._model_errors = None
        site = geometry.site
        if site.posterior and site.posterior.is_of(site.model):
            calibrated = np.flatnonzero(np.isin(site.receivers.names, site.posterior.stations))
            if len(calibrated):
                chosen = calibrated[spread_evenly(site.receivers.position_m[calibrated], MOST_PICKED_WHOLE)]
                self._receivers = len(chosen)
                self._model_errors = ModelErrors(site.posterior, geometry.tables.subset(chosen), geometry.cell_m.min())

    def covariance_m2(self, source: Source, is_edge: bool) -> np.ndarray:
        """The whole covariance (3, 3). A doubtful source at the volume's edge may lie far beyond it."""
        geometry = self._geometry
        moveout_s2_m2 = moveout_covariance_s2_m2(source.rays.gradient_s_m[0], source.basis)
        smooth_error_rad = _SMOOTH_ERROR_RAD if source.is_reliable else _SIDE_LOBE_RAD
        smooth_error_s = smooth_error_rad / (2 * np.pi) * geometry.period / geometry.grid_hz
        region_m = np.ptp(geometry.site.region_m, axis=0).max()
        smooth_m2 = np.linalg.inv(moveout_s2_m2 / smooth_error_s**2 + np.eye(3) / region_m**2)

        unused = np.empty(0)
        origin = OriginFit(source.position_m, 0.0, unused, unused, region_m**2 * np.eye(3), 0.0, is_edge)
        has_no_distance = is_edge and not source.is_reliable
        systematic_m2 = systematic_variance_m2(geometry.site, origin, has_no_distance) * np.eye(3)
        if self._model_errors:
            is_picked = np.zeros((2, self._receivers), bool)
            is_picked[P] = True
            alike = np.ones(is_picked.shape)
            observations = observed_times(geometry.grid_hz, is_picked, alike, alike, np.ones(2), phase_offset=0.0)
            systematic_m2 += self._model_errors.covariance_m2(observations, origin)
        return source.covariance_m2 + smooth_m2 + systematic_m2
