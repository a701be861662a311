"""The onsets of strong motion that no catalogued event explains."""

from collections.abc import Collection, Iterable

import numpy as np

from edge.processing.detection.arrivals import PredictedArrivals
from edge.processing.strong_motion.matching import could_be_coda, is_direct_wave
from edge.processing.strong_motion.search_times import pulse_s
from edge.processing.strong_motion.swarm_trigger import SwarmTrigger
from edge.processing.strong_motion.trigger import FEWEST_RECEIVERS, TriggerOnset
from edge.site.site import Site
from firmware_bridge.frames import NS


def _is_wave(onsets: Iterable[TriggerOnset]) -> bool:
    """Whether these onsets are on enough receivers to be a wave."""
    return len({onset.receiver for onset in onsets}) >= FEWEST_RECEIVERS


class UnexplainedOnsets:
    """Holds each onset until an event explains it, or the search for one is given up.

    Args:
        site: gives the receivers and the rock.
        swarm_trigger: says which onsets a swarm's small events cannot explain.

    Attributes:
        onsets: in the order in which they came.
    """

    def __init__(self, site: Site, swarm_trigger: SwarmTrigger) -> None:
        self._site = site
        self._swarm = swarm_trigger
        self.onsets: list[TriggerOnset] = []

    @property
    def is_wave(self) -> bool:
        """Whether they are on enough receivers to be a wave."""
        return _is_wave(self.onsets)

    @property
    def span_ns(self) -> tuple[int, int]:
        """The times of the first and of the last."""
        times_ns = [onset.time_ns for onset in self.onsets]
        return min(times_ns), max(times_ns)

    @property
    def amplitude_m_s(self) -> float:
        """The largest; zero if there is none."""
        return max((onset.swing_m_s or 0 for onset in self.onsets), default=0)

    @property
    def period_s(self) -> float | None:
        """The typical one; None unless they are a wave."""
        if not self.is_wave:
            return None
        return float(np.median([onset.period_s for onset in self.onsets]))

    @property
    def pulse_ns(self) -> float:
        """For how long after its onset a wave of that period must be recorded."""
        return pulse_s(self._site, self.period_s or 0) * NS

    def sought(self) -> tuple[int, np.ndarray]:
        """When the wave whose event is to be searched for began, and its onsets (receivers,); NaN where it has none."""
        sought = self._swarm.sought_onsets(self.onsets)
        onsets_ns = np.full(len(self._site.receivers.names), np.nan)
        for onset in reversed(sought):
            onsets_ns[onset.receiver] = onset.time_ns
        return min(onset.time_ns for onset in sought), onsets_ns

    def add(self, onsets: Iterable[TriggerOnset], catalogued: Collection[PredictedArrivals]) -> bool:
        """Take those of a tick's onsets that no catalogued event explains. Returns whether there were any."""
        new = [onset for onset in onsets if not any(self._explains(known, onset) for known in catalogued)]
        self.onsets += new
        return bool(new)

    def remove_explained(self, arrivals: PredictedArrivals) -> None:
        """Drop those that an event explains."""
        self.onsets = [onset for onset in self.onsets if not self._explains(arrivals, onset)]

    def remove_until(self, time_ns: float) -> None:
        """Drop those up to a time."""
        self.onsets = [onset for onset in self.onsets if onset.time_ns > time_ns]

    def clear(self) -> None:
        """Drop all."""
        self.onsets = []

    def are_partly_explained_by(self, arrivals: PredictedArrivals) -> bool:
        """Whether an event explains any."""
        return any(self._explains(arrivals, onset) for onset in self.onsets)

    def precede_end_of(self, arrivals: PredictedArrivals) -> bool:
        """Whether a wave that an event does not explain came before the end of its direct waves."""
        earlier = [onset for onset in self.onsets if onset.time_ns < arrivals.direct_end_ns[onset.receiver]]
        return _is_wave(onset for onset in earlier if not self._explains(arrivals, onset))

    def exceed_coda(self, catalogued: Collection[PredictedArrivals]) -> bool:
        """Whether three or more receivers triggered outside the coda of every catalogued event."""
        return _is_wave(
            onset for onset in self.onsets if not any(self._could_be_coda(known, onset) for known in catalogued)
        )

    def _could_be_coda(self, arrivals: PredictedArrivals, onset: TriggerOnset) -> bool:
        return could_be_coda(onset, arrivals, self._site) and self._swarm.is_large_enough(arrivals, onset)

    def _explains(self, arrivals: PredictedArrivals, onset: TriggerOnset) -> bool:
        return is_direct_wave(onset, arrivals, self._site) and self._swarm.is_large_enough(arrivals, onset)
