"""All that the report and the control room's page know of a fracturing job."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from edge.catalogue.records import Event, Motion
from edge.catalogue.rows import Row
from edge.site.settings import TrafficLight
from reporting.pumps.curves import Pumps
from reporting.stages.history import Period
from reporting.stages.layout import Layout


@dataclass(frozen=True)
class JobData:
    """A job's catalogue and what goes with it. Only the events are needed."""

    name: str
    events: Sequence[Event]  # in any order, the rejected ones too
    layout: Layout = field(default_factory=Layout)
    pumps: Pumps = field(default_factory=Pumps)
    motions: Sequence[Motion] = ()
    periods: Sequence[Period] = ()  # the history of the traffic light and of the data coverage
    alarms: Sequence[Row] = ()  # as the control room stores them
    actions: Sequence[Row] = ()  # operators', as payloads of the action topic, in time order
    thresholds: Row = field(default_factory=dict)  # the traffic light's, by their keys in the site file
    sources: Sequence[str] = ()  # sentences on what was read, and how
    warnings: Sequence[str] = ()  # about the files

    @cached_property
    def rules(self) -> TrafficLight:
        """`thresholds` as settings. They may be those of a box whose release has keys that this one lacks."""
        known: Row = {key: value for key, value in self.thresholds.items() if key in TrafficLight.model_fields}
        return TrafficLight.model_construct(**known)
