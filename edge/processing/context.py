"""All that the stages need and that never changes: the array, the networks, and at a site the tables."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from edge.catalogue.records import ANALYST, Event
from edge.catalogue.rows import Row
from edge.inference.pickers import Pickers
from edge.kernels import calls
from edge.processing.characterise import Characteriser, Subject
from edge.processing.detection.association.candidates import Associator
from edge.processing.detection.association.stacking import GridAssociator, traveltime_tolerance
from edge.processing.detection.association.tracking import TrackAssociator
from edge.processing.detection.classification.confidence import Detection
from edge.processing.detection.picking.errors import error_model
from edge.processing.detection.picking.gather import pick_positions
from edge.processing.detection.picking.picker import Picker
from edge.processing.detection.regional.scales import Scales
from edge.processing.detection.scanning import STRIDE
from edge.processing.location.locator import Locator
from edge.processing.location.master_events import MasterEvents
from edge.processing.location.neural.locators import NeuralLocators
from edge.processing.strong_motion.reconciliation import memory_s
from edge.processing.waveforms.excerpt import condition
from edge.site.array import Array
from edge.site.settings import Judging
from edge.site.site import Site
from edge.site.tables import Tables
from edge.site.velocity import PHASES
from firmware_bridge.errors import RecordError
from firmware_bridge.frames import Frame

_FEWEST_PICKS = 4  # for three coordinates and an origin time


@dataclass(frozen=True)
class ProcessingContext:
    """With no `locator` there is no site, and events are only picks."""

    array: Array
    pickers: Pickers
    associator: Associator = field(default_factory=TrackAssociator)
    locator: Locator | None = None
    neural_locators: NeuralLocators = field(
        default_factory=NeuralLocators
    )  # the waveform locators that give second opinions

    @classmethod
    def at_site(
        cls, site: Site, tables: Tables, pickers: Pickers, neural_locators: NeuralLocators | None = None
    ) -> "ProcessingContext":
        """One that locates."""
        array = Array.of_site(site)
        locator = Locator(site, tables)
        tolerance = traveltime_tolerance(tables, site.reach_m, array.rate_hz, locator.model_error)
        associator = GridAssociator(tables, site.reach_m, array.rate_hz, tolerance)
        return cls(array, pickers, associator, locator, neural_locators or NeuralLocators())

    def __post_init__(self) -> None:
        calls.compiled()  # now, so that no samples wait for the compiler

    @cached_property
    def scales(self) -> Scales | None:
        """The slower time scales of a second look."""
        if self.locator is None:
            return None
        return Scales(self.array, self.locator.site, self.locator.tables, self.associator.tolerance + 1)

    @property
    def look_back_s(self) -> float:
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
    def characteriser(self) -> Characteriser:
        """It locates and sizes."""
        return self._characteriser(self.neural_locators)

    def _characteriser(self, neural_locators: NeuralLocators) -> Characteriser:
        scale = error_model(self.pickers.errors)["location_scale"]
        return Characteriser(
            self.array.receivers.names, self.locator, neural_locators, self.pickers, scale, self.associator.span
        )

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
        picked = Picker(self.pickers, self.locator, self.associator.tolerance).adopt(traces, at, sigma)
        earlier = MasterEvents(self.locator.site).earlier(picked, traces) if self.locator else None
        event = self._characteriser(NeuralLocators()).run(Subject(Detection(picked, {}, None), traces, earlier)).event
        return replace(event, picks=tuple(replace(pick, method=ANALYST) for pick in event.picks))
