"""Green needs evidence that the samples are recent."""

from itertools import groupby

import numpy as np
import pytest

from edge.service.recency import MOST_DELAY_S, Recency
from firmware_bridge.frames import NS, Channel, Frame
from tests.support.inside import SetClock

NOW_S, DAY_S = 1_800_000_000.0, 86_400
CHANNELS = [Channel("XX", f"R{number}", "", "GPZ") for number in range(5)]
# Of the digitizer's clock against the box's: right, nearly right, ahead, and that of an old recording.
CLOCK_ERRORS_S = [0, -2, 25, DAY_S, -206 * DAY_S]


class Link:
    """A digitizer whose clock is `error_s` ahead, the link from it, and the box's opinion after each frame."""

    def __init__(self, error_s=0.0, frame_s=0.25, jitter_s=0.03):
        self.error_s, self.frame_s, self.jitter_s = error_s, frame_s, jitter_s
        self.clock, self.rng = SetClock(NOW_S, NOW_S - 500), np.random.default_rng(0)
        self.recency, self.sent_s = Recency(None, self.clock), NOW_S  # the true time of the last sample

    @property
    def age_s(self):
        return self.clock.now_s - self.sent_s

    @property
    def fault(self):
        return self.recency.fault(self.frame_s)

    def pause(self, seconds, lost=False):
        self.clock.now_s += seconds
        self.sent_s += seconds * lost

    def restart_box(self):
        note, self.clock.started_s = self.recency.note(), self.clock.now_s - 7
        self.recency = Recency(note, self.clock)

    def frames(self, channels, end_s):
        start_ns = round((end_s + self.error_s - self.frame_s) * NS)
        return [Frame(channel, start_ns, 100.0, np.zeros(round(100 * self.frame_s))) for channel in channels]

    def send(self, seconds, speed=1.0, strangers=()):
        """For so long, at up to `speed` times real time. Returns the greatest age at which nothing was reported."""
        ends_s, oldest_s = self.clock.now_s + seconds, -np.inf
        while self.clock.now_s < ends_s:
            self.sent_s += self.frame_s
            due_s = max(self.clock.now_s + self.frame_s / speed, self.sent_s)
            self.clock.now_s = due_s + self.rng.exponential(self.jitter_s)
            self.recency.add_frames(self.frames(CHANNELS, self.sent_s) + self.frames(strangers, due_s), 0.0)
            self.recency.update(CHANNELS)
            self.clock.now_s = due_s
            oldest_s = oldest_s if self.fault else max(oldest_s, self.age_s)
        return oldest_s


@pytest.mark.parametrize("error_s", CLOCK_ERRORS_S)
@pytest.mark.parametrize("speed", [0.7, 1.0, 1.02, 1.2, 1.49, 3, 50])
@pytest.mark.parametrize("restarted", [False, True])
def test_a_backlog_is_reported_at_any_speed_until_it_has_drained(error_s, speed, restarted):
    link = Link(error_s)
    link.send(5)
    assert link.fault is None
    link.pause(40)
    if restarted:
        link.restart_box()
        link.sent_s -= 5  # the server repeats a little
    assert link.send(300, speed) < MOST_DELAY_S + link.frame_s + 0.1
    assert (link.fault is None) == (speed >= 1.2)
    link.send(20, speed=50)
    assert link.fault is None


@pytest.mark.parametrize(("error_s", "speeds"), [(0, [0.7, 1.0, 1.01, 1.3]), (-206 * DAY_S, [0.7, 1.1, 1.3, 9])])
def test_a_backlog_at_the_first_start_is_reported(error_s, speeds):
    for speed in speeds:
        link = Link(error_s)
        link.pause(2000)
        assert link.send(200, speed) == -np.inf


@pytest.mark.parametrize("error_s", CLOCK_ERRORS_S)
def test_a_link_that_is_too_slow_is_reported_with_no_break(error_s):
    link = Link(error_s)
    link.send(5)
    assert link.send(400, speed=0.95) < MOST_DELAY_S + link.frame_s + 0.1
    assert link.fault.startswith("the newest samples are 20.")


def test_a_backlog_that_drains_slowly_ends_once_and_does_not_flicker():
    link, reported = Link(jitter_s=0.1), []
    link.send(5)
    link.pause(5)
    for _ in range(400):
        link.send(0.1, speed=1.05)
        reported.append(bool(link.fault))
    assert [fault for fault, _ in groupby(reported)] == [True, False]


def test_other_stations_that_are_prompt_are_no_evidence():
    link, strangers = Link(), [Channel("YY", f"S{number}", "", "HHZ") for number in range(20)]
    link.send(5, strangers=strangers)
    link.pause(40)
    assert link.send(60, strangers=strangers) == -np.inf


@pytest.mark.parametrize("error_s", CLOCK_ERRORS_S)
@pytest.mark.parametrize("frame_s", [0.1, 1.0, 8.0])
@pytest.mark.parametrize("drift", [-100e-6, 100e-6])
def test_prompt_frames_are_never_late_though_their_clock_drifts(error_s, frame_s, drift):
    link = Link(error_s, frame_s, jitter_s=0.02)
    link.send(max(5, 6 * frame_s))
    for _ in range(8):
        link.send(100 * frame_s)
        link.error_s += 100 * frame_s * drift
        assert link.fault is None


def test_drift_may_take_a_clock_far_from_the_boxs_and_through_a_restart():
    link = Link(frame_s=5.0)
    for _ in range(150):
        link.send(1000)
        link.error_s -= 0.1
    link.pause(600, lost=True)
    link.restart_box()
    link.send(5)
    assert link.fault is None


def test_setting_the_boxs_clock_changes_nothing():
    link = Link()
    link.send(5)
    link.clock.time = lambda: link.clock.now_s + 3600
    link.send(5)
    assert link.fault is None


@pytest.mark.parametrize(
    ("before_s", "after_s", "recent"),
    [(40, 0, True), (7, 0, True), (0, DAY_S, True), (0, -206 * DAY_S, True), (0, -40, False), (0, -7, False)],
)
def test_after_a_step_the_stamps_must_prove_themselves_again(before_s, after_s, recent):
    """Stamps that lie behind the box's clock by what could be a delay never can."""
    link = Link(before_s)
    link.send(5)
    link.error_s = after_s
    link.send(0.5)
    assert link.fault or after_s == 0
    link.send(5)
    assert (link.fault is None) == recent
