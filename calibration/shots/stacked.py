"""Calibration of a stacked array: its shots are found and timed by correlation, and need no network.

The velocities are fitted on an even spread of the receivers. Every receiver then gets the static that its own
arrivals leave, and each three-component one its azimuth.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from calibration.correlation.arrivals import MeasuredArrivals, RoughSource, mean_over_sources, measure_arrivals
from calibration.correlation.reading import MatchedRecording
from calibration.correlation.shots import find_stacked_shots
from calibration.correlation.statics import with_changed_statics
from calibration.shots.calibrate import FINDING_PROGRESS, Calibration, WholeArray, calibrate_found
from calibration.shots.finding import ShotRecord, shot_record
from calibration.shots.fitting import oriented
from calibration.shots.table import Shot
from calibration.traveltimes.cache import site_tables
from edge.processing.waveforms.excerpt import read_traces
from edge.processing.waveforms.onsets import measure_onsets
from edge.site.site import Site
from edge.site.stacking import MOST_PICKED_WHOLE, spread_evenly
from edge.site.velocity import P
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS

_MIN_P_PICKS = 8  # on the receivers that the velocities are fitted on; a shot with fewer counts as not found


def _fitted_receivers(matched: MatchedRecording) -> np.ndarray:
    """An even spread of the stacked receivers, and one of any others."""
    position_m = matched.site.receivers.position_m
    groups = matched.stacked, np.setdiff1d(matched.table.receiver, matched.stacked)
    return np.sort(np.hstack([of[spread_evenly(position_m[of], MOST_PICKED_WHOLE)] for of in groups if len(of)]))


def _record(matched: MatchedRecording, source: RoughSource, measured: MeasuredArrivals, index: int) -> ShotRecord:
    """Of the shot that is so many among those measured, on every receiver."""
    picked_s = measured.picked_s[index]
    is_picked = np.isfinite(picked_s)
    arrivals_s = np.where(is_picked, picked_s, source.arrivals_s)
    first_ns, last_ns = (source.time_ns + round(time_s * NS) for time_s in (arrivals_s.min(), arrivals_s.max()))
    span_ns = matched.array.span_of_times_ns([first_ns, last_ns])
    traces = read_traces(matched.recording, matched.array, *span_ns)
    arrivals = traces.position(source.time_ns) + arrivals_s * traces.rate_hz
    sigma = measured.sigma_s[index] * traces.rate_hz
    return shot_record(first_ns, traces, arrivals, is_picked, sigma, measure_onsets(traces, arrivals))


def _statics_s(site: Site, positions_m: np.ndarray, arrivals_s: np.ndarray) -> np.ndarray:
    """What to add to a site's statics (2, receivers), given the shots' arrivals (shots, 2, receivers).

    The firing times are those that leave the mean P static as it is.
    """
    delay_s = arrivals_s - site_tables(site).times(positions_m)
    return mean_over_sources(delay_s - np.nanmean(delay_s[:, P], axis=1)[:, None, None])


def calibrate_stacked(
    site: Site, shots: Sequence[Shot], recording: Recording, within_s: float, report: Callable[[float, str], None]
) -> Calibration:
    """As `calibrate`, whose arguments these are."""

    def report_step(step: int, name: str) -> Callable[[float], None]:
        return lambda fraction: report(FINDING_PROGRESS * (step + fraction) / 2, name)

    matched = MatchedRecording(site, recording)
    rough = find_stacked_shots(matched, shots, within_s, report_step(0, "finding the shots"))
    measured = measure_arrivals(matched, list(rough.values()), report_step(1, "correlating the shots"))
    fitted = _fitted_receivers(matched)
    found: dict[int, ShotRecord] = {}
    on_whole_array = {}
    for index, shot in enumerate(np.array(list(rough), int)[measured.sources].tolist()):
        if np.isfinite(measured.picked_s[index, P, fitted]).sum() >= _MIN_P_PICKS:
            record = _record(matched, rough[shot], measured, index)
            found[shot] = record.of_receivers(fitted)
            on_whole_array[shot] = replace(record, traces=record.traces[..., :0].copy()), index
    result = calibrate_found(site.subset(fitted), shots, found, recording, within_s, report)

    kept = [index for index in found if any(shots[index] is shot for shot in result.shots)]
    records, used = zip(*(on_whole_array[index] for index in kept), strict=True)
    positions_m = np.array([shot.position_m for shot in result.shots])
    whole = replace(result.after, receivers=site.receivers)
    change_s = _statics_s(whole, positions_m, measured.fitted_s[list(used)])
    whole, _ = oriented(with_changed_statics(whole, change_s), positions_m, records)
    return replace(result, whole_array=WholeArray(whole, change_s))
