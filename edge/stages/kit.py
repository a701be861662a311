"""All that the stages need and that never changes: the array, the networks, and at a site the tables."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from edge.events import Event
from edge.inference.pickers import Pickers
from edge.kernels import calls
from edge.rows import Row
from edge.site.array import Array
from edge.site.settings import Judging
from edge.site.site import Site
from edge.site.tables import Tables
from edge.site.velocity import PHASES
from edge.stages.association.candidates import Associator
from edge.stages.association.stacking import GridAssociator, slack_of
from edge.stages.association.tracking import TrackAssociator
from edge.stages.conditioning.excerpt import condition
from edge.stages.describer import Describer, Subject
from edge.stages.examiner.scales import Scales
from edge.stages.inquiry import memory_s
from edge.stages.judging.verdicts import Judged
from edge.stages.location.locator import Locator
from edge.stages.location.networks.panel import Panel
from edge.stages.location.precedents import Recent
from edge.stages.picking.errors import error_model
from edge.stages.picking.gather import pick_positions
from edge.stages.picking.picker import Picker
from edge.stages.scanning.scanner import STRIDE
from firmware_bridge.errors import RecordError
from firmware_bridge.frames import Frame

_FEWEST_PICKS = 4  # for three coordinates and an origin time


@dataclass(frozen=True)
class Kit:
    """With no `locator` there is no site, and events are only picks."""

    array: Array
    pickers: Pickers
    associator: Associator = field(default_factory=TrackAssociator)
    locator: Locator | None = None
    panel: Panel = field(default_factory=Panel)  # the waveform locators that give second opinions

    @classmethod
    def at_site(cls, site: Site, tables: Tables, pickers: Pickers, panel: Panel | None = None) -> "Kit":
        """One that locates."""
        array = Array.of_site(site)
        locator = Locator(site, tables)
        slack = slack_of(tables, site.reach_m, array.rate_hz, locator.model_error)
        associator = GridAssociator(tables, site.reach_m, array.rate_hz, slack)
        return cls(array, pickers, associator, locator, panel or Panel())

    def __post_init__(self) -> None:
        calls.compiled()  # now, so that no samples wait for the compiler

    def __deepcopy__(self, memo: object) -> "Kit":
        return self

    @cached_property
    def scales(self) -> Scales | None:
        """The slower time scales of a second look."""
        if self.locator is None:
            return None
        return Scales(self.array, self.locator.site, self.locator.tables, self.associator.slack + 1)

    @property
    def inquiry_s(self) -> float:
        """How far back a second look may read."""
        if not (self.locator and self.scales):
            return 0.0
        return STRIDE / self.array.rate_hz + memory_s(self.locator.site, self.scales)

    @property
    def least_confidence(self) -> float:
        """From which a candidate is an event."""
        judging = self.locator.site.settings.judge if self.locator else Judging()
        return judging.least_confidence

    @cached_property
    def describer(self) -> Describer:
        """It locates and sizes."""
        return self._describer(self.panel)

    def _describer(self, panel: Panel) -> Describer:
        scale = error_model(self.pickers.errors)["location_scale"]
        return Describer(self.array.receivers.names, self.locator, panel, self.pickers, scale, self.associator.span)

    def relocate(self, frames: Sequence[Frame], picks: Sequence[Row]) -> Event:
        """An event from people's picks and its own waveforms. Raises RecordError."""
        names = self.array.receivers.names
        traces = condition(frames, self.array)
        at = pick_positions(picks, names, traces)
        made = at[np.isfinite(at)]
        if len(made) < _FEWEST_PICKS or made.min() < 0 or made.max() >= traces.present.shape[1]:
            raise RecordError("a location needs four picks, all within the event's waveforms")
        sigma = np.ones(at.shape)
        for pick in picks:
            if pick["station"] in names:
                sigma[PHASES.index(pick["phase"]), names.index(pick["station"])] = pick["sigma_s"] * traces.rate_hz
        picked = Picker(self.pickers, self.locator, self.associator.slack).adopt(traces, at, sigma)
        precedents = Recent(self.locator.site).precedents(picked, traces) if self.locator else None
        return self._describer(Panel()).run(Subject(Judged(picked, {}, None), traces, precedents)).event
