"""The least size that an event can have had, when gaps have cut its waves on most receivers."""

from dataclasses import dataclass

import numpy as np

from edge.catalogue.records import Size
from edge.processing.magnitude.gaps import Gaps
from edge.processing.magnitude.source import least_watched_mw, moment_magnitude
from edge.processing.magnitude.spectral import LEAST_CYCLES, least_plateau
from edge.processing.magnitude.waves import BELOW_BAND, Located, Waves
from edge.processing.waveforms.clipping import main_frequency
from edge.processing.waveforms.traces import Traces, cut
from edge.site import band
from edge.site.site import Site
from edge.site.velocity import P, S

_MOST_HIDDEN_MW = 2.0  # by which an event may exceed its bound, if a gap took its S wave and left a weak P
_FEWEST_RECEIVERS = 3  # whose median is taken, so that no one of them sets the size
_ERRORS_IN_RANGE = 2  # standard errors, in the range of distances that a gap leaves open
_LEAST_DISTANCE_SHARE = 0.01  # keeps the bound finite where the receivers lie inside the volume


@dataclass(frozen=True)
class GapBound:
    """What is known of such an event."""

    size: Size | None  # a lower bound, with no local magnitude; None if that lies far under every threshold
    added_covariance_m2: np.ndarray  # of the position, since the picks beside a gap may be of coda waves


def _nearest_expected_share(site: Site, position_m: np.ndarray) -> float:
    """The distance of the nearest part of the site's volume, over that of a position; one at most."""
    receivers = site.receivers
    nearest_m = np.clip(receivers.position_m.mean(axis=0), *site.volume_m)
    share = receivers.mean_distance_m(nearest_m) / receivers.mean_distance_m(position_m)
    return float(np.clip(share, _LEAST_DISTANCE_SHARE, 1))


def _along_rays_m2(site: Site, position_m: np.ndarray, range_share: float) -> np.ndarray:
    """The covariance (3, 3) of a position whose distance from the receivers is open by a share of itself."""
    rays_m = (position_m - site.receivers.position_m) * range_share / _ERRORS_IN_RANGE
    return rays_m.T @ rays_m / len(rays_m)


def _leading(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """A mask of the receivers `among` some whose values are the few largest, or as large."""
    return among & (values >= np.sort(values[among])[-_FEWEST_RECEIVERS:][0])


class _Remains:
    """All that was recorded between P and the end of S. It is read as an S wave, which needs the smaller source."""

    def __init__(self, site: Site, traces: Traces, event: Located, gaps: Gaps) -> None:
        self._site = site
        self._event = event
        starts = gaps.starts
        length = int(np.max(starts[S] - starts[P])) + gaps.length
        channels = traces.is_measuring
        in_band = cut(traces.broad, starts[P], length)[channels]
        self._main_hz = max(main_frequency(in_band), LEAST_CYCLES / length) * traces.grid_hz
        self._waves = Waves(traces, starts[[P, P]], length, self._main_hz / BELOW_BAND, across_gaps=True)

        # Half of the swing as the sensor gives it in its band. Restoring lower frequencies would amplify the gaps.
        middle_hz = np.sqrt(np.prod(site.settings.signal.band_hz, keepdims=True))
        swing = np.ptp(self._waves.counts[..., self._waves.before :], axis=-1) / 2
        self.peak_m_s = (channels * swing / np.abs(traces.sensors.gain(middle_hz)[..., 0])).max(axis=1)  # by receiver

        recorded = cut(traces.present, np.rint(event.at[P]).astype(int), length // band.DECIMATION).mean(axis=1)
        self.best_recorded = _leading(recorded.round(1), np.any(channels, axis=1))
        self.loudest = _leading(self.peak_m_s, np.any(channels, axis=1))

    def least_mw(self, receivers: np.ndarray, distance_share: float) -> float:
        """As a mask of receivers shows it, for a source at that share of its located distance."""
        event, windows = self._event, self._waves.windows(S, receivers, (0, np.inf))
        plateau = least_plateau(self._site, event.position_m, event.travel_s[S], windows, self._main_hz, distance_share)
        return moment_magnitude(plateau.moment_n_m)


def bound_across_gaps(site: Site, traces: Traces, event: Located, gaps: Gaps) -> GapBound:
    """The source is taken to lie as near as the gaps allow, but no nearer than the site's volume.

    Args:
        site: gives the rock, the receivers and the volume.
        traces: the history that holds the event.
        event: its location, which may rest on picks of coda waves.
        gaps: those around it.
    """
    nearest_share = max(gaps.nearest_share, _nearest_expected_share(site, event.position_m))
    region_share = site.settings.region.outer_m / site.receivers.mean_distance_m(event.position_m)
    range_share = max(1 - nearest_share, min(gaps.further_share, region_share))
    added_covariance_m2 = _along_rays_m2(site, event.position_m, range_share)
    remains = _Remains(site, traces, event, gaps)
    # The loudest receivers may overstate the size, so they only decide whether it could matter.
    mw = remains.least_mw(remains.best_recorded, nearest_share)
    loudest_mw = remains.least_mw(remains.loudest, nearest_share)
    if max(mw, loudest_mw) + _MOST_HIDDEN_MW < least_watched_mw(site.settings.traffic_light):
        return GapBound(None, added_covariance_m2)
    return GapBound(Size(mw=mw, corner_hz=None, pgv_m_s=float(remains.peak_m_s.max())), added_covariance_m2)
