"""From the shots' records to a calibrated site: tool azimuths, then the model, with anisotropy if the shots show it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calibration.shots.anisotropy import anisotropy_of
from calibration.shots.arrivals import ShotArrivals
from calibration.shots.finding import ShotRecord
from calibration.shots.inversion import Inversion, invert
from calibration.shots.orientation import Orientation, orient
from calibration.shots.shear_onsets import with_shear_onsets
from edge.site.site import Site

_MIN_LOG_BAYES_FACTOR = 5.0  # for Thomsen's parameters to be changed: "very strong" evidence (Kass and Raftery 1995)


def oriented(site: Site, positions_m: np.ndarray, records: Sequence[ShotRecord]) -> tuple[Site, Orientation]:
    """The site with the azimuths that the shots give. A tool that they cannot orient keeps its own."""
    orientation = orient(site, positions_m, records, site.settings.sensor)
    is_unknown = np.isnan(orientation.azimuth_deg)
    azimuth_deg = np.where(is_unknown, site.receivers.azimuth_deg, orientation.azimuth_deg)
    return replace(site, receivers=replace(site.receivers, azimuth_deg=azimuth_deg)), orientation


def fit_model(site: Site, positions_m: np.ndarray, records: Sequence[ShotRecord]) -> tuple[Inversion, bool]:
    """The best model, and whether its anisotropy was fitted.

    Args:
        site: the starting model, with its tools oriented.
        positions_m: the shots' (shots, 3).
        records: their picks and waveforms.
    """
    picks = ShotArrivals.picked(site, positions_m, records)
    if not site.settings.model.grids:
        arrivals = with_shear_onsets(invert(site, picks, fits_anisotropy=True), records)
        free = invert(site, arrivals, fits_anisotropy=True)
        held = invert(site, arrivals, fits_anisotropy=False)
        is_favoured = free.log_evidence - held.log_evidence > _MIN_LOG_BAYES_FACTOR
        if is_favoured and anisotropy_of(site, free, is_fitted=True).along_rays.has_changed.any():
            return free, True
        if site.model.thomsen.any():
            return held, False
    return invert(site, picks, fits_anisotropy=False), False
