"""Statics from the residuals of a site's own events.

Events are located, each receiver's median residual is added to its static, and so on in turn (Frohlich 1979).
That sharpens a cloud. It cannot move the cloud as a whole to its true location, as shots do.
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

_ROUNDS = 5
_PRIOR_RESIDUALS = 3  # a term of zero counts as much as so many residuals
_BELIEVED = 0.95  # of the residuals; the rest may be of other waves, and count only as the largest of these
_USUAL_SIGMA_CYCLES = 0.5  # of the top of the band, for a pick that states no error


@dataclass(frozen=True)
class EventFits:
    """Events located from their picks alone. Arrays are (events, 2, receivers), in seconds from each event's time."""

    observed_s: np.ndarray  # NaN where there is no pick
    computed_s: np.ndarray

    @property
    def residual_s(self) -> np.ndarray:
        """Observed minus computed."""
        return self.observed_s - self.computed_s

    @property
    def scatter_s(self) -> float:
        """A robust standard deviation of all the residuals."""
        return float(MAD_TO_SIGMA * np.nanmedian(np.abs(self.residual_s)))

    @property
    def mean_miss_s(self) -> float:
        """The mean size of the residuals. Unlike the scatter, it shows a few receivers that are always off."""
        size_s = np.abs(self.residual_s)
        return float(np.nanmean(np.minimum(size_s, np.nanquantile(size_s, _BELIEVED))))


def _picked(site: Site, event: Event) -> tuple[np.ndarray, np.ndarray]:
    """Times and their errors (2, receivers)."""
    names = site.receivers.names
    time_s = np.full((2, len(names)), np.nan)
    sigma_s = np.full(time_s.shape, _USUAL_SIGMA_CYCLES / site.settings.signal.band_hz[1])
    for pick in (pick for pick in event.picks if pick.station in names):
        index = PHASES.index(pick.phase), names.index(pick.station)
        time_s[index] = (pick.time_ns - event.time_ns) / NS
        sigma_s[index] = pick.sigma_s or sigma_s[index]
    return time_s, sigma_s


def fit_events(site: Site, events: Sequence[Event], statics_s: np.ndarray) -> EventFits:
    """With `statics_s` (2, receivers) added to the site's statics."""
    locator, observed_s, computed_s = Locator(site, site_tables(site)), [], []
    for event in events:
        time_s, sigma_s = _picked(site, event)
        rough_s = np.median([abs(pick.residual_s or 0) for pick in event.picks])
        no_axes, no_spread = np.zeros((*time_s.shape, 3)), np.full(time_s.shape, np.inf)
        seen = Observations(
            np.isfinite(time_s), time_s - statics_s, np.hypot(sigma_s, rough_s), 0.0, no_axes, no_spread
        )
        observed_s.append(time_s)
        computed_s.append(locator.quick_fit(seen).arrivals_s + statics_s)
    return EventFits(np.array(observed_s), np.array(computed_s))


def estimate_statics(site: Site, events: Sequence[Event]) -> np.ndarray:
    """What to add to the site's statics (2, receivers), in seconds."""
    statics_s = np.zeros(site.receivers.static_s.shape)
    for _ in range(_ROUNDS):
        late_s = np.ma.masked_invalid(fit_events(site, events, statics_s).residual_s + statics_s)
        counts = late_s.count(axis=0)
        statics_s = np.ma.median(late_s, axis=0).filled(0) * counts / (counts + _PRIOR_RESIDUALS)
    return statics_s


def with_statics(site: Site, statics_s: np.ndarray) -> Site:
    """The site with these added to its statics."""
    return replace(site, receivers=replace(site.receivers, static_s=site.receivers.static_s + statics_s))
