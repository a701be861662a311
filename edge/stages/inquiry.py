"""Strong motion stays an open question until an event explains it, and a doubtful event until it is looked at again.

The ordinary stages look only in the volume and at one time scale, and make several small events of one large or
distant one. So their events pass through here. Plain ones go on at once. The others are held while the watch's
rises are gathered, and give way to what the examiner finds.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from edge.events import Event, Motion
from edge.site.velocity import P, S
from edge.stages.examiner import Case, longest_lag_s
from edge.stages.judging.accounts import Account
from edge.stages.judging.motions import MotionLog
from edge.stages.location.locator import Locator
from edge.stages.magnitude.source import most_velocity_m_s, strong_velocity_m_s
from edge.stages.picking.picker import lone
from edge.stages.strong_motion.watch import FEWEST_RECEIVERS, Rise, Watch
from firmware_bridge.alignment.aligner import TICK_NS
from firmware_bridge.frames import NS

_WAIT_PERIODS, _WAIT_S = 8.0, (0.5, 0.8)  # after the last rise, so that the S wave's pulse is whole
_WAIT_CYCLES = 1.5  # of the bottom of the band, if that is longer
_CLIPPED_WAIT_NS = NS  # for the S wave of an event whose P wave is enough to stop a job
_OVERDUE_NS = 2 * NS  # after the last rise; from then on the motion is published as open
_SAME_ARRIVAL_CYCLES = 3.0  # of the top of the band
_ECHO_CYCLES = 90.0  # likewise: for so long after S the vetoes know an event's echoes
_LONGEST_CODA = 10  # times as long as its direct waves and their reflections
_LOUD_DB = 40.0  # an event with no size is taken to be strong above this
_REMEMBERED = 32


@dataclass
class _Coda:
    """In which the ordinary stages' events are suspect."""

    start_ns: float
    latest_ns: float
    end_ns: float = np.inf  # when the ground was calm again


@dataclass
class _Question:
    """What is unsettled."""

    rises: list[Rise] = field(default_factory=list)  # that no event explains
    held: list[Account] = field(default_factory=list)
    examined: tuple[int, int] = (0, 0)  # how many of each there were at the last second look
    not_before_ns: float = 0.0

    @property
    def shaken(self) -> bool:
        """Whether the rises amount to a wave."""
        return len({rise.receiver for rise in self.rises}) >= FEWEST_RECEIVERS


class Inquiry:
    """`publish` is told of strong motion that reaches a threshold, stays open too long, or is never explained."""

    def __init__(
        self, locator: Locator, watch: Watch, examine: Callable[[Case], Event | None], publish: Callable[[Motion], None]
    ) -> None:
        self._locator, self._watch, self._examine, self._publish = locator, watch, examine, publish
        self._site, self._strong_m_s = locator.site, strong_velocity_m_s(locator.site)
        self._cycle_ns = NS / self._site.settings.signal.band_hz[1]
        self._lag_ns = longest_lag_s(locator) * NS
        self._known: deque[Account] = deque(maxlen=_REMEMBERED)
        self._codas: deque[_Coda] = deque(maxlen=_REMEMBERED)
        self._open = _Question()
        self._motions = MotionLog(self._site, watch, publish)
        self._now_ns = 0

    def take(self, event: Event) -> Iterator[Event]:
        """An event of the ordinary stages, if it needs no second look."""
        account = self._account(event)
        if self._superseded(account):
            return
        others = [
            rise
            for rise in self._open.rises
            if rise.time_ns < account.direct_ns[1, rise.receiver] and not account.explains(rise)
        ]
        if self._plain(account) and not _Question(others).shaken:
            yield self._accept(account)
        else:
            self._open.held.append(account)

    def tick(self, end_ns: int) -> Iterator[Event]:
        """The events that are settled by the time `end_ns`."""
        self._now_ns, question = end_ns, self._open
        rises = self._watch.look(end_ns)
        self._end_codas()
        question.rises += [rise for rise in rises if not any(known.explains(rise) for known in self._known)]
        self._motions.follow(rises, end_ns)
        if not (question.shaken or question.held):
            question.rises = [rise for rise in question.rises if rise.time_ns > end_ns - self._watch.crossing_ns]
            self._motions.close(end_ns, self._known)
            return
        first_ns, last_ns = self._span_ns()
        if self._unexcused() and end_ns > last_ns + _OVERDUE_NS:
            self._motions.overdue(end_ns)
        if end_ns >= first_ns + self._lag_ns + self._watch.crossing_ns + self._wait_ns():
            yield from self.settle()
        elif end_ns >= max(last_ns + self._wait_ns(), question.not_before_ns) and self._news():
            yield from self._second_look(final=False)

    def settle(self) -> Iterator[Event]:
        """Close the question with what is known now: its time is up, or no more samples follow."""
        try:
            while (self._open.shaken or self._open.held) and (found := list(self._second_look(final=True))):
                yield from found
        finally:  # also if the networks fail, since the motion has then not been explained
            released = [self._accept(account) for account in list(self._open.held) if not self._superseded(account)]
            if self._unexcused():
                self._motions.unexplained(self._now_ns)
            self._open = _Question()
        self._motions.close(self._now_ns, self._known, at_once=True)
        yield from released

    def forget(self) -> None:
        """The next samples do not follow the last."""
        self._known.clear()
        self._codas.clear()

    def _account(self, event: Event) -> Account:
        distance_m = np.linalg.norm(self._site.receivers.position_m - np.array(event.position_m), axis=1)
        most_m_s = most_velocity_m_s(self._site, event.size.mw, distance_m) if event.size else 0 * distance_m
        return Account.of(event, self._site, self._locator.tables, most_m_s)

    def _strong(self, event: Event) -> bool:
        return event.size.pgv_m_s > self._strong_m_s if event.size else max(p.snr_db for p in event.picks) > _LOUD_DB

    def _plain(self, account: Account) -> bool:
        """Whether a second look could tell nothing new."""
        flags, picks = set(account.event.flags), account.picked.sum(axis=1)
        if flags & {"clipped", "lower_bound"} or (lone(account.picked) and picks[P] > picks[S]):
            return False
        if "edge" in flags or self._strong(account.event):
            return account.firm and account.clear_s
        return True

    def _superseded(self, account: Account) -> bool:
        """Whether it is made of a known event's arrivals, or of its coda."""
        if any(known.shares_arrivals(account, _SAME_ARRIVAL_CYCLES * self._cycle_ns) for known in self._known):
            return True
        time_ns = np.median(account.arrivals_ns[account.picked])
        return not account.stands_out and any(coda.start_ns < time_ns < coda.end_ns for coda in self._codas)

    def _accept(self, account: Account, examined: bool = False) -> Event:
        self._known.append(account)
        if examined or self._strong(account.event):
            first_ns, last_ns = account.direct_ns[0].min(), account.coda_end_ns.max()
            start_ns = first_ns if examined else np.median(account.arrivals_ns[S]) + _ECHO_CYCLES * self._cycle_ns
            self._codas.append(_Coda(start_ns, first_ns + _LONGEST_CODA * (last_ns - first_ns)))
            self._end_codas()
        self._open.rises = [rise for rise in self._open.rises if not account.explains(rise)]
        return account.event

    def _end_codas(self) -> None:
        for coda in self._codas:
            if coda.end_ns == np.inf and (self._watch.calm or self._now_ns > coda.latest_ns):
                coda.end_ns = self._now_ns - TICK_NS

    def _unexcused(self) -> bool:
        """Whether there is a wave that not even a known event's coda could be."""
        rises = [rise for rise in self._open.rises if not any(known.excuses(rise) for known in self._known)]
        return _Question(rises).shaken

    def _span_ns(self) -> tuple[float, float]:
        times_ns = [float(rise.time_ns) for rise in self._open.rises]
        held = self._open.held[:1] if not self._open.shaken else []
        times_ns += [pick.time_ns for account in held for pick in account.event.picks]
        return min(times_ns), max(times_ns)

    def _period_s(self) -> float | None:
        return float(np.median([rise.period_s for rise in self._open.rises])) if self._open.shaken else None

    def _wait_ns(self) -> float:
        pulse_s = np.clip(_WAIT_PERIODS * (self._period_s() or 0), *_WAIT_S)
        return float(max(pulse_s, _WAIT_CYCLES / self._site.settings.signal.band_hz[0]) * NS)

    def _news(self) -> bool:
        return self._open.examined != (len(self._open.rises), len(self._open.held))

    def _case(self) -> Case:
        question, onsets_ns = self._open, np.full(len(self._site.receivers.names), np.nan)
        if question.shaken:
            for rise in reversed(question.rises):
                onsets_ns[rise.receiver] = rise.time_ns
        else:
            first = question.held[0]
            main = int(first.picked.sum(axis=1).argmax())
            onsets_ns = np.where(first.picked[main], first.arrivals_ns[main], np.nan)
        guesses = [account.arrivals_ns for account in question.held if account.firm and account.clear_s]
        return Case(onsets_ns, self._now_ns, self._period_s(), [known.arrivals_ns for known in self._known], guesses)

    def _second_look(self, final: bool) -> Iterator[Event]:
        question = self._open
        question.examined = len(question.rises), len(question.held)
        event = self._examine(self._case())
        if event is None:
            return
        account = self._account(event)
        if any(known.shares_arrivals(account, _SAME_ARRIVAL_CYCLES * self._cycle_ns) for known in self._known):
            return
        if not final:
            whole_ns = account.arrivals_ns[S].max() + self._wait_ns() - TICK_NS
            if whole_ns > self._now_ns:
                question.not_before_ns, question.examined = whole_ns, (0, 0)
                return
            if not account.clear_s:  # the true S wave may be yet to come
                if "clipped" not in event.flags:
                    return
                if (latest_ns := account.arrivals_ns[P].max() + _CLIPPED_WAIT_NS) > self._now_ns:
                    question.not_before_ns, question.examined = latest_ns, (0, 0)
                    return
        if not account.stands_out and not self._unexcused() and self._superseded(account):
            return
        yield self._accept(account, examined=True)
        question.held = [held for held in question.held if not self._superseded(held)]
        question.examined = 0, 0
        if not question.shaken:
            plain = [held for held in question.held if self._plain(held)]
            question.held = [held for held in question.held if not self._plain(held)]
            yield from map(self._accept, plain)
