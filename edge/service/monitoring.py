"""Monitoring health: whether an event at a threshold would be detected now. The light and the status both ask here.

That is so only while every link of the chain can be shown: frames have just arrived, their samples are recent, they
have just been processed by networks that have just given their known outputs, hardly any were missing, and the noise
is low enough for the thresholds. A fault that nobody foresaw therefore shows as a missing link.
"""

import time
from dataclasses import dataclass

from edge.processing.magnitude.source import lowest_threshold_mw
from edge.processing.waveforms.health import FEWEST_RECEIVERS
from edge.service.intake import Intake
from edge.service.processor import NETWORK_CHECK_EVERY_S, Processor
from edge.service.text import duration
from edge.site.settings import TrafficLight
from firmware_bridge.frames import NS

_SILENT_S = 3.0  # beyond a frame's own length, after which the line counts as silent
_BEHIND_S = 5.0  # from a sample's time until it is processed, at most
_TOLERATED_GAPS_S = 0.2  # recently, in all; a large event's P and S waves and their coda could hide in more
_TOLERATED_GAPS_NEAR_NOISE_S = 0.01  # likewise, where an event at the threshold shows little but its S wave
_P_DETECTABLE_MW = 1.0  # above the smallest detectable event, from where P or the coda is detected without S
_PEAK_OVER_NOISE = 6.0  # that a peak ground velocity needs to be told from the noise's RMS
_BUSY_SHARE = 0.5  # of a time with no block; a pipeline that gets no usable frames works for far less of it
_EXAMINING = "strong motion is still being examined"


def tolerated_gaps_s(rules: TrafficLight, detectable_mw: float | None) -> float:
    """For how long the array may lack samples, and an event at a threshold still leave a trace.

    Args:
        rules: the site's thresholds.
        detectable_mw: the smallest magnitude that the present noise allows; None if that is unknown.
    """
    is_near_noise = detectable_mw is not None and detectable_mw + _P_DETECTABLE_MW > lowest_threshold_mw(rules)
    return _TOLERATED_GAPS_NEAR_NOISE_S if is_near_noise else _TOLERATED_GAPS_S


@dataclass(frozen=True)
class MonitoringFault:
    """A reason why the light cannot be green."""

    text: str
    prevents_detection: bool = False  # no event at all could be found now, and the status says "blind"


@dataclass(frozen=True)
class MonitoringHealth:
    """It only reads the box's parts, so any thread may ask. Each private check gives its fault's text, or None."""

    intake: Intake
    processor: Processor

    def faults(self) -> list[MonitoringFault]:
        """The present faults, the most serious first."""
        outage = self._check_frames() or self._check_processing() or self._check_receivers()
        if outage:
            faults = [MonitoringFault(outage, prevents_detection=True)]
            texts = [self._check_skipped_samples()]
        else:
            faults = []
            texts = [self._check_delay(), self._check_gaps(), self._check_sensitivity(), self._check_skipped_samples()]
        return faults + [MonitoringFault(text) for text in texts if text]

    @property
    def lag_s(self) -> float:
        """How long the oldest samples have waited, to be decoded or to be processed."""
        return max(self.intake.lag_s, self.processor.lag_s)

    @property
    def are_frames_arriving(self) -> bool:
        """Whether the last frame is recent."""
        last_frame_at = self.intake.last_frame_at
        allowed_s = _SILENT_S + self.processor.pipeline.aligner.frame_s
        return last_frame_at is not None and time.monotonic() - last_frame_at < allowed_s

    @property
    def _rules(self) -> TrafficLight:
        return self.processor.site.settings.traffic_light

    @property
    def _behind(self) -> str:
        return f"the box is behind the digitizer: {self.processor.cause_of_delay}"

    def _check_frames(self) -> str | None:
        if self.are_frames_arriving:
            return None
        undecoded_at = self.intake.undecoded_at
        if undecoded_at is not None and time.monotonic() - undecoded_at < _SILENT_S:
            return "bytes arrive but no frames: check the baud rate and the wire format"
        return "no frames are arriving"

    def _check_processing(self) -> str | None:
        now = time.monotonic()
        processor = self.processor
        pipeline = processor.pipeline
        if failure := processor.recovery.failure:
            return f"processing failed: {failure}"

        allowed_s = _SILENT_S + pipeline.aligner.frame_s + (pipeline.patience_s or 0) + pipeline.block_s
        is_thread_stuck = now - processor.heartbeat_at > allowed_s
        is_check_overdue = now - processor.networks_checked_at > NETWORK_CHECK_EVERY_S + allowed_s
        if is_thread_stuck or is_check_overdue:
            return _EXAMINING if processor.search_deadline.is_open else "processing is stuck"
        if processor.snapshot.done_ns is None:
            return "no usable samples yet"
        without_block_s = now - processor.last_block_at
        if without_block_s <= allowed_s:
            return None
        if processor.load.busy_s > _BUSY_SHARE * without_block_s:
            return self._behind
        return "frames arrive but none is usable: check their names and times"

    def _check_receivers(self) -> str | None:
        snapshot = self.processor.snapshot
        if snapshot.receivers >= FEWEST_RECEIVERS:
            return None
        text = f"{snapshot.receivers} receivers are working, and a location needs {FEWEST_RECEIVERS}"
        if snapshot.silent:
            text += "; the rest give only the noise of their converters: is the string plugged in?"
        return text

    def _check_delay(self) -> str | None:
        processor = self.processor
        recency = self.intake.recency
        if processor.search_deadline.has_passed:
            return _EXAMINING
        if fault := recency.fault(processor.pipeline.aligner.frame_s):
            return fault
        if recency.delay_s + self.lag_s > _BEHIND_S or processor.is_catching_up:
            return self._behind
        return None

    def _check_gaps(self) -> str | None:
        pending_s = self.processor.pending_gaps_s  # read first, since a gap passes from here into the snapshot
        snapshot = self.processor.snapshot
        gaps_s = snapshot.gaps_s
        tolerated_s = tolerated_gaps_s(self._rules, snapshot.detectable_mw)
        if gaps_s > tolerated_s:
            return f"an event could have been missed in {duration(gaps_s)} of gaps, or in a step of the clock"
        if gaps_s + pending_s > tolerated_s:
            return "most channels have gaps, which late frames may yet fill"
        return None

    def _check_sensitivity(self) -> str | None:
        snapshot = self.processor.snapshot
        rules = self._rules
        if not (rules.mw_limits or rules.ml_limits or rules.pgv_limits_m_s):
            return None
        if snapshot.calibrated < FEWEST_RECEIVERS or snapshot.detectable_mw is None:
            return f"only {snapshot.calibrated} working receivers have a known response"
        if snapshot.detectable_mw > lowest_threshold_mw(rules):
            return f"the noise hides events up to Mw {snapshot.detectable_mw:.1f}, which is above the lowest threshold"

        quietest_first_m_s = sorted(snapshot.noise_m_s.values())
        least_peak_m_s = _PEAK_OVER_NOISE * quietest_first_m_s[FEWEST_RECEIVERS - 1]
        if any(least_peak_m_s > limit_m_s for limit_m_s in rules.pgv_limits_m_s):
            return "the noise reaches the lowest threshold of ground velocity"
        return None

    def _check_skipped_samples(self) -> str | None:
        """Samples that were given up may have held an event, so they count for as long as an event would."""
        given_up_ns = self.processor.given_up_ns
        if given_up_ns and self.processor.clock.steady_ns - given_up_ns < self._rules.hold_s * NS:
            return "some samples could not be examined: see the log"
        return None
