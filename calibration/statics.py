"""Receiver statics from the traveltime residuals of a site's own events.

Events are located, each receiver's median residual is added to its static, and the two steps are repeated (Frohlich
1979). That tightens a cluster of events. It cannot move the whole cluster to its true location, as shots can.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibration.traveltimes.cache import site_tables
from edge.catalogue.records import Event
from edge.numerics import MAD_TO_SIGMA
from edge.processing.location.locator import Locator
from edge.processing.location.observations import Observations
from edge.site.site import Site
from edge.site.velocity import PHASES
from firmware_bridge.frames import NS

_ITERATIONS = 5
_PRIOR_RESIDUALS = 3  # a static of zero weighs as much as so many residuals
_CLIP_QUANTILE = 0.95  # of the absolute residuals; larger ones may be of other waves, and are clipped to it
_DEFAULT_SIGMA_CYCLES = 0.5  # periods of the band's upper corner, for a pick that states no error


@dataclass(frozen=True)
class EventFits:
    """Events located from their picks alone. Arrays are (events, 2, receivers), in seconds from each event's time."""

    observed_s: np.ndarray  # NaN where there is no pick
    computed_s: np.ndarray

    @property
    def residual_s(self) -> np.ndarray:
        """Observed minus computed times."""
        return self.observed_s - self.computed_s

    @property
    def scatter_s(self) -> float:
        """A robust standard deviation of all the residuals."""
        return float(MAD_TO_SIGMA * np.nanmedian(np.abs(self.residual_s)))

    @property
    def mean_absolute_residual_s(self) -> float:
        """The mean with outliers clipped. Unlike the scatter, it shows a few receivers that are always off."""
        absolute_s = np.abs(self.residual_s)
        limit_s = np.nanquantile(absolute_s, _CLIP_QUANTILE)
        return float(np.nanmean(np.minimum(absolute_s, limit_s)))


def _pick_times(site: Site, event: Event) -> tuple[np.ndarray, np.ndarray]:
    """The picks (2, receivers) in seconds from the event's time, NaN where there is none; and their errors."""
    names = site.receivers.names
    default_sigma_s = _DEFAULT_SIGMA_CYCLES / site.settings.signal.band_hz[1]
    time_s = np.full((2, len(names)), np.nan)
    sigma_s = np.full(time_s.shape, default_sigma_s)
    for pick in event.picks:
        if pick.station in names:
            index = (PHASES.index(pick.phase), names.index(pick.station))
            time_s[index] = (pick.time_ns - event.time_ns) / NS
            sigma_s[index] = pick.sigma_s or default_sigma_s
    return time_s, sigma_s


def fit_events(site: Site, events: Sequence[Event], statics_s: np.ndarray) -> EventFits:
    """Locate events from their arrival times.

    Args:
        site: gives the receivers and the velocities.
        events: with their picks.
        statics_s: of shape (2, receivers), added to the site's own statics.
    """
    locator = Locator(site, site_tables(site))
    observed_s = []
    computed_s = []
    for event in events:
        time_s, sigma_s = _pick_times(site, event)
        model_error_s = np.median([abs(pick.residual_s or 0) for pick in event.picks])
        observations = Observations(
            is_picked=np.isfinite(time_s),
            time_s=time_s - statics_s,
            sigma_s=np.hypot(sigma_s, model_error_s),
            offset_s=0.0,
            axis=np.zeros((*time_s.shape, 3)),
            spread=np.full(time_s.shape, np.inf),
        )
        origin = locator.quick_fit(observations)
        observed_s.append(time_s)
        computed_s.append(origin.arrivals_s + statics_s)
    return EventFits(np.array(observed_s), np.array(computed_s))


def estimate_statics(site: Site, events: Sequence[Event]) -> np.ndarray:
    """The P and S delays (2, receivers) to add to a site's statics, in seconds.

    Args:
        site: gives the receivers and the velocities.
        events: with their picks.
    """
    statics_s = np.zeros(site.receivers.static_s.shape)
    for _ in range(_ITERATIONS):
        fits = fit_events(site, events, statics_s)
        delays_s = np.ma.masked_invalid(fits.residual_s + statics_s)
        median_s = np.ma.median(delays_s, axis=0).filled(0)
        counts = delays_s.count(axis=0)
        statics_s = median_s * counts / (counts + _PRIOR_RESIDUALS)
    return statics_s


def with_statics(site: Site, statics_s: np.ndarray) -> Site:
    """A copy of the site, with delays (2, receivers) added to its statics."""
    receivers = replace(site.receivers, static_s=site.receivers.static_s + statics_s)
    return replace(site, receivers=receivers)
