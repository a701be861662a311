"""A job's events divided among its stages, and the statistics of each stage."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np

from edge.catalogue.rows import Row
from edge.site.treatment import Stage
from firmware_bridge.frames import iso
from reporting.pumps.curves import Pumps
from reporting.stages.cloud import Cloud
from reporting.stages.job_data import JobData
from reporting.stages.layout import Heading, heading_at
from reporting.stages.magnitudes import GutenbergRichterFit, fit_gutenberg_richter, moment_n_m
from reporting.stages.shape import Shape, shape_of
from reporting.stages.timetable import NEVER_NS, spans_ns, timetable

_FAR_M = 1500.0  # a stage's events that typically lie further from its perforations are in other coordinates
_MOST_NAMED_STAGES = 8  # in a warning


@dataclass(frozen=True)
class EventGroup:
    """The events of one stage; or with no `stage`, those of the whole job or those that belong to no stage."""

    name: str
    stage: Stage | None
    cloud: Cloud
    pumps: Pumps
    perforations_m: np.ndarray  # (points, 3)
    limits_ns: tuple[int, int] = (-NEVER_NS, NEVER_NS)  # within which an event belongs to the stage

    @cached_property
    def shape(self) -> Shape | None:
        """Of the well-located events."""
        return shape_of(self.cloud.well_located_m)

    @cached_property
    def gutenberg_richter(self) -> GutenbergRichterFit | None:
        """The fit to its magnitudes."""
        return fit_gutenberg_richter(self.cloud.magnitude)

    @property
    def span_ns(self) -> tuple[int, int] | None:
        """From its start to its stated end, or else to its last event or pump sample. None if it has no time."""
        times_ns = np.concatenate([self.cloud.time_ns, self.pumps.time_ns])
        if self.stage:
            start_ns, end_ns = self.limits_ns
            last_ns = int(times_ns.max(initial=start_ns))
            return start_ns, end_ns if self.stage.end else last_ns
        if not len(times_ns):
            return None
        return int(times_ns.min()), int(times_ns.max())

    @property
    def centre_m(self) -> np.ndarray | None:
        """The median of its perforations, or else of its well-located events."""
        positions_m = self.perforations_m if len(self.perforations_m) else self.cloud.well_located_m
        return np.median(positions_m, axis=0) if len(positions_m) else None

    def distance_m(self) -> np.ndarray:
        """From each event to the nearest perforation. NaN if there is none, or the event is not well located."""
        nearest_m = np.full(len(self.cloud), np.nan)
        for perforation_m in self.perforations_m:
            distance_m = np.linalg.norm(self.cloud.position_m - perforation_m, axis=1)
            nearest_m = np.fmin(nearest_m, distance_m)
        return np.where(self.cloud.is_well_located, nearest_m, np.nan)

    def growth(self) -> tuple[np.ndarray, np.ndarray]:
        """At each event, the cumulative volume pumped in m³ (NaN with no rate), and the cumulative moment in N m."""
        cumulative_n_m = np.cumsum(moment_n_m(self.cloud.magnitude))
        if self.pumps.pumping().any():
            volume_m3 = np.interp(self.cloud.time_ns, self.pumps.time_ns, self.pumps.volume_m3())
        else:
            volume_m3 = np.full(len(self.cloud), np.nan)
        return volume_m3, cumulative_n_m

    def figures(self) -> Row:
        """Its statistics in metric units, as the control room's page gets them. What cannot be known is None."""
        largest = self.cloud.largest(1)
        pressure_mpa, rate_m3_min = self.pumps.typical()
        total_moment_n_m = float(moment_n_m(self.cloud.magnitude).sum())
        start_ns, end_ns = self.limits_ns
        return {
            "name": self.name,
            "start": iso(start_ns) if self.stage else None,
            "end": iso(end_ns) if self.stage and end_ns < NEVER_NS else None,
            "events": len(self.cloud),
            "placed": int(self.cloud.is_well_located.sum()),
            "outside": int(self.cloud.flagged("edge").sum()),
            "largest": float(largest.magnitude[0]) if len(largest) else None,
            "moment_n_m": total_moment_n_m or None,
            "volume_m3": float(self.pumps.volume_m3()[-1]) if rate_m3_min else None,
            "pressure_mpa": pressure_mpa,
            "rate_m3_min": rate_m3_min,
            "shape": asdict(self.shape) if self.shape else None,
            "law": asdict(self.gutenberg_richter) if self.gutenberg_richter else None,
        }


def _perforations_m(stages: Sequence[Stage]) -> np.ndarray:
    positions_m = [position_m for stage in stages for position_m in stage.perforations]
    return np.array(positions_m, float).reshape(-1, 3)


class StageAnalysis:
    """A job's events, divided among its stages.

    Attributes:
        job: the data.
        cloud: its events that were not rejected.
        stages: those that have a start in time order, and then those that have only perforations.
        whole: all the events as one group.
        groups: one for each stage that has a start, and then one of any events in none. With no stages, `whole` alone.
    """

    def __init__(self, job: JobData) -> None:
        self.job = job
        self.cloud = Cloud.of(job.events)
        self.stages = timetable(job.layout.stages, job.pumps, self.cloud)
        self.whole = EventGroup("All events", None, self.cloud, job.pumps, _perforations_m(self.stages))
        self.groups = self._stage_groups() or [self.whole]

    def _stage_groups(self) -> list[EventGroup]:
        groups = []
        is_in_no_stage = np.ones(len(self.cloud), bool)
        for stage, (start_ns, end_ns) in zip(self.stages, spans_ns(self.stages), strict=False):
            is_inside = (self.cloud.time_ns >= start_ns) & (self.cloud.time_ns < end_ns)
            is_in_no_stage &= ~is_inside
            group = EventGroup(
                name=stage.name,
                stage=stage,
                cloud=self.cloud.only(is_inside),
                pumps=self.job.pumps.between(start_ns, end_ns),
                perforations_m=_perforations_m([stage]),
                limits_ns=(start_ns, end_ns),
            )
            groups.append(group)
        if groups and is_in_no_stage.any():
            remaining = self.cloud.only(is_in_no_stage)
            groups.append(EventGroup("In no stage", None, remaining, Pumps(), _perforations_m([])))
        return groups

    def heading(self, group: EventGroup) -> Heading:
        """The axes of a group's sections.

        Those of a whole job with no perforations are taken at the centre of the search volume, so that they do not
        turn as events come in.
        """
        layout = self.job.layout
        if group is self.whole and not len(group.perforations_m) and layout.volume_m is not None:
            return heading_at(layout, layout.volume_m.mean(axis=0))
        return heading_at(layout, group.centre_m)

    def _far_stages_m(self) -> dict[str, float]:
        """The stages whose events lie implausibly far from their perforations, with the median distance."""
        far_m = {}
        for group in self.groups:
            distance_m = group.distance_m()
            if np.isfinite(distance_m).any() and (median_m := float(np.nanmedian(distance_m))) > _FAR_M:
                far_m[group.name] = median_m
        return far_m

    def warnings(self) -> list[str]:
        """What the reader should know before trusting the statistics."""
        warnings = list(self.job.warnings)
        if far_m := self._far_stages_m():
            names = list(far_m)[:_MOST_NAMED_STAGES]
            distance_km = far_m[names[0]] / 1e3
            warnings.append(
                f"The events of {', '.join(names)} lie {distance_km:.1f} km from the perforations;"
                " are the well and the catalogue in the same coordinates and units?"
            )
        return warnings
