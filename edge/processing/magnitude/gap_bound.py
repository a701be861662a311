"""A lower bound on an event's magnitude, when gaps have cut its waves on most receivers."""

from dataclasses import dataclass

import numpy as np

from edge.catalogue.records import Size
from edge.processing.magnitude.gaps import Gaps
from edge.processing.magnitude.peaks import event_velocity_m_s
from edge.processing.magnitude.source import moment_magnitude, must_detect_mw
from edge.processing.magnitude.spectral import MIN_CYCLES, smallest_source
from edge.processing.magnitude.waves import BELOW_BAND, Located, Waves
from edge.processing.waveforms.clipping import main_frequency
from edge.processing.waveforms.traces import Traces, cut
from edge.site import band
from edge.site.site import Site
from edge.site.velocity import P, S

_MAX_HIDDEN_MW = 2.0  # by which an event may exceed its bound, if a gap took its S wave and left a weak P
_MIN_RECEIVERS = 3  # whose median is taken, so that no one of them sets the magnitude
_ERRORS_IN_RANGE = 2  # standard errors, in the range of distances that a gap leaves open
_MIN_DISTANCE_SHARE = 0.01  # keeps the bound finite where the receivers lie inside the volume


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
    return float(np.clip(share, _MIN_DISTANCE_SHARE, 1))


def _along_rays_m2(site: Site, position_m: np.ndarray, range_share: float) -> np.ndarray:
    """The covariance (3, 3) of a position whose distance from the receivers is open by a share of itself."""
    rays_m = (position_m - site.receivers.position_m) * range_share / _ERRORS_IN_RANGE
    return rays_m.T @ rays_m / len(rays_m)


def _is_among_largest(values: np.ndarray, is_candidate: np.ndarray) -> np.ndarray:
    """A mask of the candidate receivers whose values are the few largest, or as large."""
    largest = np.sort(values[is_candidate])[-_MIN_RECEIVERS:]
    return is_candidate & (values >= largest[0])


class _RecordedPart:
    """All that was recorded between P and the end of S. It is read as an S wave, which needs the smaller source."""

    def __init__(self, site: Site, traces: Traces, event: Located, gaps: Gaps) -> None:
        self._site = site
        self._event = event
        starts = gaps.starts
        length = int(np.max(starts[S] - starts[P])) + gaps.length
        is_measuring = traces.is_measuring
        in_band = cut(traces.broad, starts[P], length)[is_measuring]
        self._main_hz = max(main_frequency(in_band), MIN_CYCLES / length) * traces.grid_hz
        self._waves = Waves(traces, starts[[P, P]], length, self._main_hz / BELOW_BAND, reads_gaps=True)

        # Half of the peak-to-peak amplitude as the sensor gives it in its band.
        # Restoring lower frequencies would amplify the gaps.
        middle_hz = np.sqrt(np.prod(site.settings.signal.band_hz, keepdims=True))
        amplitude = np.ptp(self._waves.counts[..., self._waves.lead :], axis=-1) / 2
        counts_per_m_s = np.abs(traces.sensors.gain(middle_hz)[..., 0])
        peak_m_s = (is_measuring * amplitude / counts_per_m_s).max(axis=1)  # by receiver

        p_samples = np.rint(event.arrival_samples[P]).astype(int)
        recorded_share = cut(traces.present, p_samples, length // band.DECIMATION).mean(axis=1)
        is_candidate = np.any(is_measuring, axis=1)
        self.is_best_recorded = _is_among_largest(recorded_share.round(1), is_candidate)
        self.is_strongest = _is_among_largest(peak_m_s, is_candidate)

    def lower_bound_mw(self, receivers: np.ndarray, distance_share: float) -> float:
        """The lower bound from a mask of receivers, for a source at a share of its located distance."""
        event = self._event
        windows = self._waves.windows(S, receivers, (0, np.inf))
        spectrum = smallest_source(
            self._site, event.position_m, event.travel_s[S], windows, self._main_hz, distance_share
        )
        return moment_magnitude(spectrum.moment_n_m)


def bound_across_gaps(site: Site, traces: Traces, event: Located, gaps: Gaps) -> GapBound:
    """The source is taken to lie as near as the gaps allow, but no nearer than the site's volume.

    Args:
        site: gives the rock, the receivers and the volume.
        traces: hold the event.
        event: its location, which may rest on picks of coda waves.
        gaps: those around it.
    """
    nearest_share = max(gaps.nearest_share, _nearest_expected_share(site, event.position_m))
    region_share = site.settings.region.outer_m / site.receivers.mean_distance_m(event.position_m)
    range_share = max(1 - nearest_share, min(gaps.further_share, region_share))
    added_covariance_m2 = _along_rays_m2(site, event.position_m, range_share)
    recorded_part = _RecordedPart(site, traces, event, gaps)
    # The strongest receivers may overstate the magnitude, so they only decide whether it could matter.
    mw = recorded_part.lower_bound_mw(recorded_part.is_best_recorded, nearest_share)
    strongest_mw = recorded_part.lower_bound_mw(recorded_part.is_strongest, nearest_share)
    if max(mw, strongest_mw) + _MAX_HIDDEN_MW < must_detect_mw(site.settings.traffic_light):
        return GapBound(None, added_covariance_m2)
    size = Size(mw=mw, corner_hz=None, pgv_m_s=event_velocity_m_s(site, traces, gaps.starts, gaps.length))
    return GapBound(size, added_covariance_m2)
