"""Whether the box can see. The light and the status both ask here, and nowhere else.

It can see only while it can show each link of the chain: frames have just come, their samples are recent, they
have just been examined by networks that have just given their known answers, hardly any were missing, and the
receivers hear the ground well enough for the thresholds. So a fault that nobody foresaw shows as a missing link.
"""

import time
from dataclasses import dataclass

from edge.processing.magnitude.source import lowest_threshold_mw
from edge.processing.waveforms.health import FEWEST_RECEIVERS
from edge.service.clocks import duration
from edge.service.intake import Intake
from edge.service.processor import PROVE_EVERY_S, Processor
from edge.site.settings import TrafficLight
from firmware_bridge.frames import NS

SILENT_S = 3.0  # beyond a frame's own length
_BEHIND_S = 5.0
_BEARABLE_GAPS_S = 0.2  # in all, lately; a large event's P and S waves and their coda could hide in more
_BEARABLE_NEAR_NOISE_S = 0.01  # likewise, where an event at the threshold shows little but its S wave
_P_DETECTABLE_MW = 1.0  # above the smallest detectable event, from where P or the coda is detected without S
_PEAK_OVER_NOISE = 6.0  # that a ground velocity needs to be told from the noise's RMS


def bearable_gaps_s(rules: TrafficLight, detectable_mw: float | None) -> float:
    """For how long the array may lack samples, and an event at a threshold still leave a trace."""
    near_noise = detectable_mw is not None and detectable_mw + _P_DETECTABLE_MW > lowest_threshold_mw(rules)
    return _BEARABLE_NEAR_NOISE_S if near_noise else _BEARABLE_GAPS_S


@dataclass(frozen=True)
class Doubt:
    """A reason why the light cannot be green."""

    text: str
    blind: bool = False  # no event could be found just now


@dataclass(frozen=True)
class MonitoringHealth:
    """It only reads the box's parts, so any thread may ask."""

    intake: Intake
    processor: Processor

    def doubts(self) -> list[Doubt]:
        """The gravest first."""
        blind = self._unheard() or self._unexamined() or self._too_few()
        if blind:
            return [Doubt(blind, blind=True), *map(Doubt, filter(None, [self._given_up()]))]
        return list(map(Doubt, filter(None, (self._late(), self._gapped(), self._insensitive(), self._given_up()))))

    @property
    def lag_s(self) -> float:
        """How long the oldest samples have waited, to be decoded or to be processed."""
        return max(self.intake.lag_s, self.processor.lag_s)

    @property
    def _rules(self) -> TrafficLight:
        assert self.processor.pipeline.locator
        return self.processor.pipeline.locator.site.settings.traffic_light

    def _unheard(self) -> str | None:
        heard_at = self.intake.heard_at
        if heard_at is not None and time.monotonic() - heard_at < SILENT_S + self.processor.pipeline.aligner.frame_s:
            return None
        if self.intake.undecoded_at is not None and time.monotonic() - self.intake.undecoded_at < SILENT_S:
            return "bytes arrive but no frames: check the baud rate and the wire format"
        return "no frames are arriving"

    def _unexamined(self) -> str | None:
        now, processor, pipeline = time.monotonic(), self.processor, self.processor.pipeline
        if failure := processor.recovery.failure:
            return f"processing failed: {failure}"
        allowed_s = SILENT_S + pipeline.aligner.frame_s + (pipeline.patience_s or 0) + pipeline.block_s
        if now - processor.beat_at > allowed_s or now - processor.proved_at > PROVE_EVERY_S + allowed_s:
            return "processing is stuck"
        if processor.snapshot.done_ns is None:
            return "no usable samples yet"
        if now - processor.examined_at > allowed_s:
            return "frames arrive but none is usable: check their names and times"
        return None

    def _too_few(self) -> str | None:
        snapshot = self.processor.snapshot
        if snapshot.receivers >= FEWEST_RECEIVERS:
            return None
        unplugged = "; the rest give only the noise of their converters: is the string plugged in?" * bool(
            snapshot.silent
        )
        return f"{snapshot.receivers} receivers are working, and a location needs {FEWEST_RECEIVERS}{unplugged}"

    def _late(self) -> str | None:
        processor, recency = self.processor, self.intake.recency
        if processor.search_deadline.passed:
            return "strong motion is still being examined"
        if not_recent := recency.doubt(processor.pipeline.aligner.frame_s):
            return not_recent
        if recency.delay_s + self.lag_s > _BEHIND_S or processor.in_arrears:
            return "the box is behind the digitizer"
        return None

    def _gapped(self) -> str | None:
        ahead_s = self.processor.gaps_ahead_s  # first, since a gap passes from here into the outlook
        snapshot = self.processor.snapshot
        unseen_s, bearable_s = snapshot.unseen_s, bearable_gaps_s(self._rules, snapshot.detectable_mw)
        if unseen_s > bearable_s:
            return f"an event could have been missed in {duration(unseen_s)} of gaps, or in a step of the clock"
        if unseen_s + ahead_s > bearable_s:
            return "most channels have gaps, which late frames may yet fill"
        return None

    def _insensitive(self) -> str | None:
        snapshot, rules = self.processor.snapshot, self._rules
        if not (rules.mw_limits or rules.ml_limits or rules.pgv_limits_m_s):
            return None
        if snapshot.calibrated < FEWEST_RECEIVERS or snapshot.detectable_mw is None:
            return f"only {snapshot.calibrated} working receivers have a known response"
        if snapshot.detectable_mw > lowest_threshold_mw(rules):
            return f"the noise hides events up to Mw {snapshot.detectable_mw:.1f}, which is above the lowest threshold"
        noise_m_s = sorted(snapshot.noise_m_s.values())[FEWEST_RECEIVERS - 1]
        if any(_PEAK_OVER_NOISE * noise_m_s > limit_m_s for limit_m_s in rules.pgv_limits_m_s):
            return "the noise reaches the lowest threshold of ground velocity"
        return None

    def _given_up(self) -> str | None:
        """They may have held an event, which would keep the light on for as long."""
        given_up_ns = self.processor.given_up_ns
        if given_up_ns and self.processor.clock.steady_ns - given_up_ns < self._rules.hold_s * NS:
            return "some samples could not be examined: see the log"
        return None
