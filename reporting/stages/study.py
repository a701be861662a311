"""A job's events, divided among its stages."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property

import numpy as np

from edge.catalogue.rows import Row
from edge.site.treatment import Stage
from firmware_bridge.frames import iso
from reporting.pumps.curves import Pumps
from reporting.stages.cloud import Cloud
from reporting.stages.layout import Heading, Layout, heading_at
from reporting.stages.record import Spell
from reporting.stages.shape import Shape, shape_of
from reporting.stages.sizes import Law, law_of, moment_n_m
from reporting.stages.timetable import NEVER_NS, spans_ns, timetable

_FAR_M = 1500.0  # from the perforations, for the middle of a stage's cloud


@dataclass(frozen=True)
class Dossier:
    """All that is known of a job. Only the events are needed."""

    name: str
    events: Sequence[Row]
    layout: Layout = field(default_factory=Layout)
    pumps: Pumps = field(default_factory=Pumps)
    motions: Sequence[Row] = ()
    spells: Sequence[Spell] = ()
    alarms: Sequence[Row] = ()
    thresholds: Row = field(default_factory=dict)  # of the traffic light
    sources: Sequence[str] = ()  # sentences on what was read, and how
    doubts: Sequence[str] = ()


@dataclass(frozen=True)
class Part:
    """A stage; or with no `stage`, the whole job or the events that belong to no stage."""

    name: str
    stage: Stage | None
    cloud: Cloud
    pumps: Pumps
    perforations_m: np.ndarray  # (points, 3)
    limits_ns: tuple[int, int] = (-NEVER_NS, NEVER_NS)

    @cached_property
    def shape(self) -> Shape | None:
        """Of the events whose positions can be trusted."""
        return shape_of(self.cloud.place_m[self.cloud.placed])

    @cached_property
    def law(self) -> Law | None:
        """Of the magnitudes."""
        return law_of(self.cloud.magnitude)

    @property
    def span_ns(self) -> tuple[int, int] | None:
        """From its start to its stated end, or else to the last that is known of it. None if nothing is."""
        known_ns = np.concatenate([self.cloud.time_ns, self.pumps.time_ns])
        if self.stage:
            start_ns, end_ns = self.limits_ns
            return start_ns, end_ns if self.stage.end else int(known_ns.max(initial=start_ns))
        return (int(known_ns.min()), int(known_ns.max())) if len(known_ns) else None

    @property
    def centre_m(self) -> np.ndarray | None:
        """Of its perforations, or else of its events."""
        places_m = self.perforations_m if len(self.perforations_m) else self.cloud.place_m[self.cloud.placed]
        return np.median(places_m, axis=0) if len(places_m) else None

    def distance_m(self) -> np.ndarray:
        """From each event to the nearest perforation. NaN if there is none, or the event is not placed."""
        nearest_m = np.full(len(self.cloud), np.nan)
        for perforation_m in self.perforations_m:
            nearest_m = np.fmin(nearest_m, np.linalg.norm(self.cloud.place_m - perforation_m, axis=1))
        return np.where(self.cloud.placed, nearest_m, np.nan)

    def growth(self) -> tuple[np.ndarray, np.ndarray]:
        """At each event, the volume that had been pumped in m³ (NaN with no rate), and the moment so far in N m."""
        moment = np.cumsum(moment_n_m(self.cloud.magnitude))
        if not self.pumps.pumping().any():
            return np.full(len(moment), np.nan), moment
        return np.interp(self.cloud.time_ns, self.pumps.time_ns, self.pumps.volume_m3()), moment

    def figures(self) -> Row:
        """Its numbers, in metric units. What cannot be known is None."""
        largest, (pressure_mpa, rate_m3_min) = self.cloud.largest(1), self.pumps.typical()
        start_ns, end_ns = self.limits_ns
        return {
            "name": self.name,
            "start": iso(start_ns) if self.stage else None,
            "end": iso(end_ns) if self.stage and end_ns < NEVER_NS else None,
            "events": len(self.cloud),
            "placed": int(self.cloud.placed.sum()),
            "outside": int(self.cloud.flagged("edge").sum()),
            "largest": float(largest.magnitude[0]) if len(largest) else None,
            "moment_n_m": float(moment_n_m(self.cloud.magnitude).sum()) or None,
            "volume_m3": float(self.pumps.volume_m3()[-1]) if rate_m3_min else None,
            "pressure_mpa": pressure_mpa,
            "rate_m3_min": rate_m3_min,
            "shape": asdict(self.shape) if self.shape else None,
            "law": asdict(self.law) if self.law else None,
        }


def _perforations_m(stages: Sequence[Stage]) -> np.ndarray:
    return np.array([place for stage in stages for place in stage.perforations], float).reshape(-1, 3)


class Study:
    """`parts` are the stages in time order, and then any events that belong to none. With no stages, all are one."""

    def __init__(self, dossier: Dossier) -> None:
        self.dossier, self.cloud = dossier, Cloud.of(dossier.events)
        self.stages = timetable(dossier.layout.stages, dossier.pumps, self.cloud)
        self.whole = Part("All events", None, self.cloud, dossier.pumps, _perforations_m(self.stages))
        self.parts: list[Part] = []
        in_none = np.ones(len(self.cloud), bool)
        for stage, (start_ns, end_ns) in zip(self.stages, spans_ns(self.stages), strict=False):
            inside = (self.cloud.time_ns >= start_ns) & (self.cloud.time_ns < end_ns)
            its = self.cloud.only(inside), dossier.pumps.between(start_ns, end_ns), _perforations_m([stage])
            self.parts.append(Part(stage.name, stage, *its, (start_ns, end_ns)))
            in_none &= ~inside
        if not self.parts:
            self.parts.append(self.whole)
        elif in_none.any():
            self.parts.append(Part("In no stage", None, self.cloud.only(in_none), Pumps(), _perforations_m([])))

    def heading(self, part: Part) -> Heading:
        """For a part's sections."""
        volume_m = self.dossier.layout.volume_m
        steady = part is self.whole and not len(part.perforations_m) and volume_m is not None
        centre_m = volume_m.mean(axis=0) if steady and volume_m is not None else part.centre_m
        return heading_at(self.dossier.layout, centre_m)

    def doubts(self) -> list[str]:
        """What the reader should know before trusting the figures."""
        distances_m = {part.name: part.distance_m() for part in self.parts if len(part.perforations_m)}
        typical_m = {name: np.nanmedian(its) for name, its in distances_m.items() if np.isfinite(its).any()}
        doubts = list(self.dossier.doubts)
        if far := [name for name, distance_m in typical_m.items() if distance_m > _FAR_M]:
            doubts.append(
                f"The events of {', '.join(far[:8])} lie {typical_m[far[0]] / 1e3:.1f} km from the perforations;"
                " are the well and the catalogue in the same coordinates and units?"
            )
        return doubts
