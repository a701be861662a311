"""Strong motion stays an open question until an event explains it, and a doubtful event until it is looked at again.

The ordinary stages look only in the volume and at one time scale, and make several small events of one large or
distant one. So their events pass through here. Plain ones go on at once. The others are held while the watch's
rises are gathered, and give way to what the examiner finds. It also looks for the other phase of a plain wave from
outside the volume, which the judge has refused by itself.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from edge.catalogue.records import Event, Motion
from edge.processing.detection.regional.scales import Scales, longest_lag_s
from edge.processing.detection.regional.search import SearchRequest
from edge.processing.location.locator import Locator
from edge.processing.magnitude.source import most_velocity_m_s, strong_velocity_m_s
from edge.processing.strong_motion.motion_log import MotionLog
from edge.processing.strong_motion.predicted import PredictedArrivals
from edge.processing.strong_motion.trigger import FEWEST_RECEIVERS, StrongMotionTrigger, TriggerOnset, crossing_s
from edge.site.site import Site
from edge.site.velocity import P, S
from firmware_bridge.alignment.aligner import TICK_NS
from firmware_bridge.frames import NS

_WAIT_PERIODS, _WAIT_S = 8.0, (0.5, 0.8)  # after the last rise, so that the S wave's pulse is whole
_WAIT_CYCLES = 1.5  # of the bottom of the band, if that is longer
_CLIPPED_WAIT_NS = NS  # for the S wave of an event whose P wave is enough to stop a job
_LOOK_AGAIN_NS, _LOOKS = 3 * TICK_NS, 3  # or so many times in the longest S minus P, if that is less often
_OVERDUE_NS = 2 * NS  # after the last rise; from then on the motion is published as open
_SAME_ARRIVAL_CYCLES = 3.0  # of the top of the band
_ECHO_CYCLES = 90.0  # likewise: for so long after S the judge knows an event's echoes
_LONGEST_CODA = 10  # times as long as its direct waves and their reflections
_LOUD_DB = 40.0  # an event with no size is taken to be strong above this
_REMEMBERED = 32


def memory_s(site: Site, scales: Scales) -> float:
    """How far back a question may have the samples read: from the noise ahead of its earliest P to its last S."""
    wait_s = max(_WAIT_S[1], _WAIT_CYCLES / site.settings.signal.band_hz[0])
    return scales.lead_s + 2 * scales.lag_s + crossing_s(site) + wait_s + 1


@dataclass(frozen=True)
class Searching:
    """Is given at every tick while strong motion has no event."""

    waited_s: float  # since the motion came; zero while it may be the coda of a known event


# A motion is given when it reaches a threshold, stays open too long, or is never explained. Pass each finding on
# before asking for the next, since a search may follow it that is slow or fails.
Finding = Event | Motion | Searching


@dataclass
class _Coda:
    """In which the ordinary stages' events are suspect."""

    start_ns: float
    latest_ns: float
    end_ns: float = np.inf  # when the ground was calm again


@dataclass
class _Question:
    """What is unsettled."""

    onsets: list[TriggerOnset] = field(default_factory=list)  # that no event explains
    held: list[PredictedArrivals] = field(default_factory=list)
    not_before_ns: float = 0.0
    answer: PredictedArrivals | None = None  # the last that a look at rises gave, whether or not it explains them

    @property
    def shaken(self) -> bool:
        """Whether the rises amount to a wave."""
        return len({onset.receiver for onset in self.onsets}) >= FEWEST_RECEIVERS

    def repeats(self, account: PredictedArrivals) -> bool:
        """Whether it is only one more poor reading of waves that have given an event already."""
        fresh = [onset for onset in self.onsets if not (self.answer and self.answer.spans(onset))]
        return not (any(map(account.explains, self.onsets)) or _Question(fresh).shaken)


class Reconciler:
    """Matches strong motion with events.

    Args:
        locator: gives the site and its tables.
        watch: finds the strong motion.
        examine: searches the region for the event of a wave.
    """

    def __init__(
        self,
        locator: Locator,
        trigger: StrongMotionTrigger,
        examine: Callable[[SearchRequest], Event | None],
    ) -> None:
        self._locator, self._trigger, self._examine = locator, trigger, examine
        self._site, self._strong_m_s = locator.site, strong_velocity_m_s(locator.site)
        self._cycle_ns = NS / self._site.settings.signal.band_hz[1]
        self._lag_ns = longest_lag_s(locator.site, locator.tables) * NS
        self._known: deque[PredictedArrivals] = deque(maxlen=_REMEMBERED)
        self._codas: deque[_Coda] = deque(maxlen=_REMEMBERED)
        self._open = _Question()
        self._unassociated_ns: deque[np.ndarray] = deque()
        self._motions = MotionLog(self._site, trigger, self._lag_ns)
        self._now_ns = 0
        self._is_calm = True  # as the trigger found the last tick

    @property
    def shaken(self) -> bool:
        """Whether there is strong motion that no event explains yet."""
        return self._open.shaken

    @property
    def settled(self) -> bool:
        """Whether nothing that has been seen may yet give an event, or a new word on strong motion."""
        return not (self._open.onsets or self._open.held or self._unassociated_ns or self._motions.open)

    def take(self, event: Event) -> Iterator[Event]:
        """An event of the ordinary stages, if it needs no second look."""
        account = self._account(event)
        if self._superseded(account):
            return
        others = [
            onset
            for onset in self._open.onsets
            if onset.time_ns < account.direct_ns[1, onset.receiver] and not account.explains(onset)
        ]
        if self._plain(account) and not _Question(others).shaken:
            yield self._accept(account)
        else:
            self._open.held.append(account)

    def note(self, unassociated_ns: Iterable[np.ndarray]) -> None:
        """The onsets (receivers,) of plain waves of which the ordinary stages have made no event."""
        self._unassociated_ns.extend(unassociated_ns)

    def tick(self, end_ns: int) -> Iterator[Finding]:
        """The events that are settled by the time `end_ns`."""
        self._now_ns, question = end_ns, self._open
        triggered = self._trigger.look(end_ns)
        onsets = triggered.onsets
        self._is_calm = triggered.is_calm
        self._end_codas()
        if unexplained := [onset for onset in onsets if not any(known.explains(onset) for known in self._known)]:
            question.onsets += unexplained
            question.not_before_ns = 0
        yield from self._motions.follow(onsets, end_ns)
        if question.shaken:
            waited_ns = end_ns - min(onset.time_ns for onset in question.onsets) if self._unexcused() else 0
            yield Searching(waited_ns / NS)
            yield from self._pursue()
        if not self._open.shaken:
            self._open.onsets = [
                onset for onset in self._open.onsets if onset.time_ns > end_ns - self._trigger.crossing_ns
            ]
            yield from self._release(final=False)
            yield from self._follow_strays(end_ns - self._lag_ns)
            yield from self._motions.close(end_ns, self._known)

    def settle(self) -> Iterator[Finding]:
        """Close the question with what is known now: its time is up, or no more samples follow."""
        try:
            while self._open.shaken and (findings := list(self._explanation(final=True))):
                yield from findings
        except Exception:  # the networks have failed, so the motion has not been explained
            yield from self._give_up()
            raise
        if self._open.shaken:
            held, self._open.held = self._open.held, []
            yield from [self._accept(account) for account in held if not self._superseded(account)]
            yield from self._give_up()
        yield from self._release(final=True)
        yield from self._follow_strays(np.inf)
        yield from self._motions.close(self._now_ns, self._known, at_once=True)

    def _give_up(self) -> Iterator[Motion]:
        if self._unexcused():
            yield from self._motions.unexplained(self._now_ns)
        self._open = _Question(held=self._open.held)

    def _pursue(self) -> Iterator[Finding]:
        """Of strong motion: look when it has stopped growing, again from time to time, and last when time is up."""
        question, times_ns = self._open, [onset.time_ns for onset in self._open.onsets]
        if self._now_ns > max(times_ns) + _OVERDUE_NS and self._unexcused():
            yield from self._motions.overdue(self._now_ns)
        if self._now_ns >= min(times_ns) + self._lag_ns + self._trigger.crossing_ns + self._wait_ns():
            yield from self.settle()
        elif self._now_ns >= max(max(times_ns) + self._wait_ns(), question.not_before_ns):
            # An S wave that is no louder than the P wave brings no rise, so it must be looked for again.
            question.not_before_ns = self._now_ns + max(_LOOK_AGAIN_NS, self._lag_ns / _LOOKS)
            yield from self._explanation(final=False)

    def _explanation(self, final: bool) -> Iterator[Finding]:
        """The event that the rises belong to, if it is certain yet."""
        question, onsets_ns = self._open, np.full(len(self._site.receivers.names), np.nan)
        for onset in reversed(question.onsets):
            onsets_ns[onset.receiver] = onset.time_ns
        account = self._second_look(onsets_ns, question.held, final)
        if account is None or question.repeats(account) or (not self._unexcused() and self._superseded(account)):
            return
        if not final:
            if not (account.clear_s or "clipped" in account.event.flags):  # the true S wave may be yet to come
                return
            whole_ns = account.arrivals_ns[S].max() + self._wait_ns() - TICK_NS
            certain_ns = whole_ns if account.clear_s else account.arrivals_ns[P].max() + _CLIPPED_WAIT_NS
            if certain_ns > self._now_ns:
                question.not_before_ns = certain_ns
                return
        question.not_before_ns, question.answer = 0, account
        # An event that the judge refuses is kept, as its size may stop the job. But it is no proof that all is well.
        if not self._believed(account) and self._unexcused():
            yield from self._motions.unexplained(self._now_ns)
        yield self._accept(account, examined=True)

    def _release(self, final: bool) -> Iterator[Event]:
        """The held events in turn, each as a second look finds it, or else as it is."""
        held = self._open.held
        while held:
            first = held[0]
            s_may_come = first.p_alone and self._now_ns < first.arrivals_ns[P].max() + self._lag_ns
            if s_may_come and not final:
                return
            del held[0]
            if self._superseded(first):
                continue
            if not self._plain(first):
                main = int(first.picked.sum(axis=1).argmax())
                again = self._second_look(np.where(first.picked[main], first.arrivals_ns[main], np.nan), [first])
                if again and self._believed(again):
                    first = again
            yield self._accept(first)

    def _follow_strays(self, before_ns: float) -> Iterator[Event]:
        """Those that came before a time. The judge has refused each once, so only a clear event is taken from it."""
        while self._unassociated_ns and np.nanmax(self._unassociated_ns[0]) < before_ns:
            onsets_ns = self._unassociated_ns.popleft()
            if any(known.covers(onsets_ns) for known in self._known):
                continue
            account = self._second_look(onsets_ns, [])
            if account and account.stands_out and self._believed(account):
                yield self._accept(account)

    def forget(self) -> None:
        """The next samples do not follow the last."""
        self._known.clear()
        self._codas.clear()

    def _account(self, event: Event) -> PredictedArrivals:
        distance_m = np.linalg.norm(self._site.receivers.position_m - np.array(event.position_m), axis=1)
        most_m_s = most_velocity_m_s(self._site, event.size.mw, distance_m) if event.size else 0 * distance_m
        return PredictedArrivals.of(event, self._site, self._locator.tables, most_m_s)

    def _believed(self, account: PredictedArrivals) -> bool:
        return (account.event.confidence or 0) >= self._site.settings.judge.least_confidence

    def _strong(self, event: Event) -> bool:
        if event.size:
            return event.size.pgv_m_s > self._strong_m_s
        return max(pick.snr_db or 0.0 for pick in event.picks) > _LOUD_DB

    def _plain(self, account: PredictedArrivals) -> bool:
        """Whether a second look could tell nothing new."""
        flags = set(account.event.flags)
        if flags & {"clipped", "edge", "lower_bound"} or account.p_alone:
            return False
        beyond_doubt = account.firm and account.clear_s and not flags & {"review", "unconstrained"}
        return beyond_doubt or not self._strong(account.event)

    def _known_already(self, account: PredictedArrivals) -> bool:
        for known in self._known:
            # In a swarm, one small event's P may well come with another's S. A strong event's waves are not shared.
            may_overlap = known.firm and account.firm and not self._strong(known.event)
            if known.shared_phases(account, _SAME_ARRIVAL_CYCLES * self._cycle_ns) > int(may_overlap):
                return True
        return False

    def _superseded(self, account: PredictedArrivals) -> bool:
        """Whether it is made of a known event's arrivals, or of its coda."""
        if self._known_already(account):
            return True
        time_ns = np.median(account.arrivals_ns[account.picked])
        return not account.stands_out and any(coda.start_ns < time_ns < coda.end_ns for coda in self._codas)

    def _accept(self, account: PredictedArrivals, examined: bool = False) -> Event:
        self._known.append(account)
        if examined or self._strong(account.event):
            first_ns, last_ns = account.direct_ns[0].min(), account.coda_end_ns.max()
            start_ns = first_ns if examined else np.median(account.arrivals_ns[S]) + _ECHO_CYCLES * self._cycle_ns
            self._codas.append(_Coda(start_ns, first_ns + _LONGEST_CODA * (last_ns - first_ns)))
            self._end_codas()
        self._open.onsets = [onset for onset in self._open.onsets if not account.explains(onset)]
        return account.event

    def _end_codas(self) -> None:
        for coda in self._codas:
            if coda.end_ns == np.inf and (self._is_calm or self._now_ns > coda.latest_ns):
                coda.end_ns = self._now_ns - TICK_NS

    def _unexcused(self) -> bool:
        """Whether there is a wave that not even a known event's coda could be."""
        onsets = [onset for onset in self._open.onsets if not any(known.excuses(onset) for known in self._known)]
        return _Question(onsets).shaken

    def _period_s(self) -> float | None:
        return float(np.median([onset.period_s for onset in self._open.onsets])) if self._open.shaken else None

    def _wait_ns(self) -> float:
        pulse_s = np.clip(_WAIT_PERIODS * (self._period_s() or 0), *_WAIT_S)
        return float(max(pulse_s, _WAIT_CYCLES / self._site.settings.signal.band_hz[0]) * NS)

    def _second_look(
        self, onsets_ns: np.ndarray, guesses: list[PredictedArrivals], final: bool = True
    ) -> PredictedArrivals | None:
        """The event of a wave, unless it is one that is known."""
        taken_ns = [known.arrivals_ns for known in self._known]
        guesses_ns = [guess.arrivals_ns for guess in guesses if guess.firm]
        event = self._examine(SearchRequest(onsets_ns, self._now_ns, self._period_s(), taken_ns, guesses_ns, final))
        account = self._account(event) if event else None
        return None if account is None or self._known_already(account) else account
