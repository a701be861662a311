"""An event that has been picked, by the networks or by anyone else, and is ready to be located."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from edge.catalogue.records import Pick
from edge.processing.location.locator import Locator
from edge.processing.location.observations import (
    Observations,
    OriginFit,
    observed_times,
    with_other_s,
    with_polarizations,
)
from edge.processing.waveforms.onsets import measure_onsets
from edge.processing.waveforms.traces import Traces
from edge.site.array import Array
from edge.site.velocity import PHASES, S
from firmware_bridge.errors import RecordError
from firmware_bridge.frames import NS, iso

_MIN_PICKS = 4  # for three coordinates and an origin time
_DEFAULT_SIGMA_SAMPLES = 2.0  # network samples, for a pick that states no error: a quarter of a typical period
_MIN_SNR = 0.1  # the lowest amplitude ratio that is reported, so that its decibels are finite

_PickIndex = tuple[int, int]  # phase and receiver


@dataclass(frozen=True)
class EventWaveforms:
    """The recording of one event."""

    traces: Traces  # in which it was picked; the regional search may have resampled them to a lower rate
    site_rate_traces: Traces  # the same time at the site's own rate, from which magnitudes are measured
    arrival_samples: np.ndarray  # (2, receivers) in `traces`: the picks, and predicted arrivals where there are none


@dataclass(frozen=True)
class ObservedEvent:
    """All that location and magnitude need of an event."""

    picks: tuple[Pick, ...]  # one for each that `observations` has, in the order of `pick_indices`
    observations: Observations
    time_zero_ns: int  # of the observations, from 1970 UTC; with waveforms, the time of their first sample
    preliminary: OriginFit | None  # a quick fit to the observations; None with no site
    waveforms: EventWaveforms | None
    association_error: float = 0.0  # of the distance: the standard error that picks of the wrong wave may add
    other_s: Mapping[int, Pick] = field(default_factory=dict)  # the picks of `observations.other_s`, by receiver


def pick_indices(is_picked: np.ndarray) -> list[_PickIndex]:
    """The phase and the receiver of each pick in a mask (2, receivers), by receiver and with P before S."""
    return [(phase, receiver) for receiver, phase in np.argwhere(is_picked.T).tolist()]


def snr_db(amplitude_ratio: float) -> float:
    """A signal-to-noise ratio of amplitudes, in decibels."""
    return float(20 * np.log10(max(amplitude_ratio, _MIN_SNR)))


def _by_phase_and_receiver(picks: Sequence[Pick], names: Sequence[str]) -> dict[_PickIndex, Pick]:
    """The picks at the receivers that are named. Of two with the same phase and receiver, the later in `picks` counts.

    Raises:
        RecordError: if a pick is of an unknown phase or has no usable error, or if too few are left.
    """
    receiver_of = {name: receiver for receiver, name in enumerate(names)}
    indexed = {}
    for pick in picks:
        if pick.station not in receiver_of:
            continue
        if pick.phase not in PHASES:
            raise RecordError(f"the pick at {pick.station} is of phase {pick.phase!r}; only P and S can be located")
        if pick.sigma_s is not None and not 0 <= pick.sigma_s < np.inf:
            raise RecordError(f"the {pick.phase} pick at {pick.station} has an error of {pick.sigma_s} s")
        indexed[PHASES.index(pick.phase), receiver_of[pick.station]] = pick
    if len(indexed) < _MIN_PICKS:
        raise RecordError(f"a location needs four picks at the site's receivers, and there are {len(indexed)}")
    return indexed


def _check_recorded(pick: Pick, traces: Traces) -> None:
    """Raises RecordError if a pick lies outside the traces."""
    if not 0 <= traces.position(pick.time_ns) < traces.present.shape[1]:
        raise RecordError(
            f"the {pick.phase} pick at {pick.station}, {iso(pick.time_ns)}, lies outside the event's waveforms"
        )


def _with_second_s(
    observations: Observations, seconds: Mapping[int, Pick], time_zero_ns: int, rate_hz: float, tolerance: np.ndarray
) -> Observations:
    """With the times of the second S picks, which are given by receiver."""
    pick_samples = np.full(observations.is_picked.shape[1], np.nan)
    sigma_samples = np.full(len(pick_samples), _DEFAULT_SIGMA_SAMPLES)
    for receiver, pick in seconds.items():
        pick_samples[receiver] = (pick.time_ns - time_zero_ns) / NS * rate_hz
        if pick.sigma_s:
            sigma_samples[receiver] = pick.sigma_s * rate_hz
    return with_other_s(observations, rate_hz, pick_samples, sigma_samples, tolerance)


def observe_picks(
    picks: Sequence[Pick],
    traces: Traces | None,
    locator: Locator,
    tolerance: np.ndarray,
    phase_offset: float,
) -> ObservedEvent:
    """An event from pick records, whose times and errors are taken as they are.

    Args:
        picks: those at stations that the site does not have are left out.
        traces: the event's waveforms, which give each pick a polarization and a signal-to-noise ratio.
        locator: makes the preliminary fit.
        tolerance: the traveltime tolerance (2,) of P and S, in network samples.
        phase_offset: the share of a typical pick's error that all picks of one phase have in common.

    Raises:
        RecordError: if there are fewer than four picks, or one is malformed or lies outside the waveforms.
    """
    names = locator.site.receivers.names
    indexed = _by_phase_and_receiver(picks, names)
    if traces:
        rate_hz = traces.rate_hz
        time_zero_ns = traces.start_ns
        for pick in indexed.values():
            _check_recorded(pick, traces)
    else:
        rate_hz = Array.of_site(locator.site).rate_hz
        time_zero_ns = min(pick.time_ns for pick in indexed.values())

    shape = (len(PHASES), len(names))
    is_picked = np.zeros(shape, bool)
    pick_samples = np.zeros(shape)
    sigma_samples = np.full(shape, _DEFAULT_SIGMA_SAMPLES)
    for index, pick in indexed.items():
        is_picked[index] = True
        pick_samples[index] = traces.position(pick.time_ns) if traces else (pick.time_ns - time_zero_ns) / NS * rate_hz
        if pick.sigma_s is not None:
            sigma_samples[index] = pick.sigma_s * rate_hz
    observations = observed_times(rate_hz, is_picked, pick_samples, sigma_samples, tolerance, phase_offset)
    seconds = {receiver: pick.second for (phase, receiver), pick in indexed.items() if phase == S and pick.second}
    if locator.tables.has_sv:
        observations = _with_second_s(observations, seconds, time_zero_ns, rate_hz, tolerance)

    if traces:
        onsets = measure_onsets(traces, pick_samples)
        observations = with_polarizations(observations, traces, onsets)
        indexed = {index: replace(pick, snr_db=snr_db(onsets.snr[index])) for index, pick in indexed.items()}
    preliminary = locator.quick_fit(observations)

    waveforms = None
    if traces:
        arrival_samples = np.where(is_picked, pick_samples, preliminary.arrivals_s * rate_hz)
        waveforms = EventWaveforms(traces, traces, arrival_samples)
    ordered_picks = tuple(indexed[index] for index in pick_indices(is_picked))
    return ObservedEvent(ordered_picks, observations, time_zero_ns, preliminary, waveforms, other_s=seconds)
