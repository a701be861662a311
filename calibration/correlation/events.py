"""Statics from a catalogue's strongest events.

Each event may move as its arrivals demand, so the statics hold no pattern that a move of all events would give. They
make the array stack, and tighten a cluster. They cannot move it to its true position, as shots can.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibration.correlation.arrivals import RoughSource, mean_over_sources, measure_arrivals
from calibration.correlation.reading import MatchedRecording
from calibration.correlation.statics import with_changed_statics
from edge.catalogue.records import Event
from edge.processing.detection.stack.radiation import trace_p
from edge.site.boxes import is_inside
from edge.site.site import Site
from edge.site.velocity import P, S
from firmware_bridge.errors import RecordError
from firmware_bridge.files.recording import Recording

_UNCALIBRATED_ERROR_PERCENT = 3.0
_MOST_EVENTS = 30
_FEWEST_EVENTS = 3  # so that no receiver lies on a nodal plane in all


@dataclass(frozen=True)
class EventStatics:
    """The site with its new statics, and how they were found."""

    site: Site
    events: int  # that were used
    change_s: np.ndarray  # (2, receivers); NaN where no wave showed, and the static stays
    scatter_s: tuple[float, float]  # the median absolute residual of the single P picks, before and after


def _strongest(site: Site, events: Sequence[Event], recording: Recording) -> list[Event]:
    """Those in the volume and in the recording, with the most P picks and then the highest magnitude."""
    usable = [
        event
        for event in events
        if event.position_m
        and is_inside(site.volume_m, np.array(event.position_m))
        and recording.start_ns <= event.time_ns < recording.end_ns
        and not {"clipped", "edge", "gap"} & set(event.flags)
    ]
    return sorted(usable, key=lambda event: (-(event.preferred_quality.p_count or 0), -(event.mw or 0)))[:_MOST_EVENTS]


def _rough_source(matched: MatchedRecording, event: Event) -> RoughSource:
    position_m = np.array(event.position_m)
    gradient_s_m = trace_p(matched.tables, position_m[None]).gradient_s_m[0]
    terms = np.column_stack([np.ones(len(gradient_s_m)), gradient_s_m / np.abs(gradient_s_m).max()])
    return RoughSource(event.time_ns, matched.traveltimes_s(position_m), np.stack([terms, terms]))


def _less_own_part(delay_s: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Delays (receivers,), with NaN where there are none, less the move and the origin time that fit them."""
    is_known = np.isfinite(delay_s)
    if not is_known.any():
        return delay_s
    return delay_s - terms @ np.linalg.lstsq(terms[is_known], delay_s[is_known], rcond=None)[0]


def _with_velocity_error(site: Site) -> Site:
    """The statics hide what wrong velocities did to the residuals, so a site that states no error gets a usual one."""
    model = site.settings.model
    if site.posterior or "error_percent" in model.model_fields_set:
        return site
    model = model.model_copy(update={"error_percent": _UNCALIBRATED_ERROR_PERCENT})
    return replace(site, settings=site.settings.model_copy(update={"model": model}))


def statics_from_events(
    site: Site, events: Sequence[Event], recording: Recording, report: Callable[[float], None]
) -> EventStatics:
    """Measure the statics.

    Args:
        site: as the events were located.
        events: its catalogue.
        recording: holds them.
        report: is called with the fraction of the events that has been read.

    Raises:
        RecordError: if the recording does not fit the site, or shows too few of the events.
    """
    matched = MatchedRecording(site, recording)
    sources = [_rough_source(matched, event) for event in _strongest(site, events, recording)]
    measured = measure_arrivals(matched, sources, report)
    sources = [sources[index] for index in measured.sources]
    is_shown = np.isfinite(measured.picked_s[:, P]).sum(axis=1) > len(matched.stacked) / 4
    if is_shown.sum() < _FEWEST_EVENTS:
        raise RecordError(
            f"statics need {_FEWEST_EVENTS} events in the volume that show on single traces, and the recording has"
            f" {is_shown.sum()} of the catalogue's; give one with stronger events, or use --shots"
        )

    shown = np.flatnonzero(is_shown).tolist()
    change_s = np.empty(site.receivers.static_s.shape)
    for phase in (P, S):
        residuals_s = [
            _less_own_part(measured.fitted_s[i, phase] - sources[i].arrivals_s[phase], sources[i].terms[phase])
            for i in shown
        ]
        change_s[phase] = mean_over_sources(np.array(residuals_s))

    def scatter_s(static_s: np.ndarray) -> float:
        delays_s = [(measured.picked_s[i, P] - sources[i].arrivals_s[P] - static_s, sources[i].terms[P]) for i in shown]
        return float(np.nanmedian(np.abs([_less_own_part(*delay) for delay in delays_s])))

    scatter = scatter_s(np.zeros_like(change_s[P])), scatter_s(np.nan_to_num(change_s[P]))
    return EventStatics(_with_velocity_error(with_changed_statics(site, change_s)), len(shown), change_s, scatter)
