"""The processing context: what every step needs and none changes. That is the array, the networks and the tables."""

import logging
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from edge.inference.bundle import Bundle
from edge.inference.pickers import Pickers
from edge.kernels import calls
from edge.processing.characterise import Characteriser, LocationSettings
from edge.processing.detection.association.candidates import Associator
from edge.processing.detection.association.stacking import GridAssociator
from edge.processing.detection.association.tracking import TrackAssociator
from edge.processing.detection.characterisation import DetectionCharacteriser
from edge.processing.detection.neural.networks import DetectorChoice, NeuralDetector
from edge.processing.detection.picking.errors import error_model
from edge.processing.detection.regional.scales import TimeScales
from edge.processing.detection.scanning import STRIDE
from edge.processing.detection.stack.characterisation import StackCharacteriser
from edge.processing.detection.stack.setup import StackSetup
from edge.processing.location.estimates import NeuralLocators
from edge.processing.location.locator import Locator
from edge.processing.location.neural.outputs import LOCATORS
from edge.processing.location.tolerance import traveltime_tolerance
from edge.processing.strong_motion.search_times import look_back_s
from edge.site.array import Array
from edge.site.settings import Classification
from edge.site.site import Site
from edge.site.stacking import (
    FEWEST_FOR_TENSOR,
    LARGEST_SUBARRAY,
    has_subarray,
    is_stacked,
    stacked_receivers,
    subarray_receivers,
)
from edge.site.tables import Tables

log = logging.getLogger("fracbox")


def most_picked_receivers(site: Site, bundle: Bundle) -> int:
    """The most receivers that the picking networks can be given at a site, which sizes TensorRT's engines."""
    receivers = len(site.receivers.names)
    has_locator = any(name in bundle.manifest.networks for name in LOCATORS)
    return min(receivers, LARGEST_SUBARRAY) if has_subarray(site) and not has_locator else receivers


@dataclass(frozen=True)
class ProcessingContext:
    """With no `locator` there is no site, and events are only picks."""

    array: Array
    pickers: Pickers
    associator: Associator = field(default_factory=TrackAssociator)
    locator: Locator | None = None
    neural_locators: NeuralLocators = field(default_factory=NeuralLocators)
    stack: StackSetup | None = None
    subarray: np.ndarray | None = None  # the indices of the receivers that the networks see; None for all
    subarray_locator: Locator | None = None  # with those receivers alone; the associator has only them too
    neural_detector: NeuralDetector | None = None  # takes the place of the stack's scan

    @classmethod
    def at_site(
        cls,
        site: Site,
        tables: Tables,
        pickers: Pickers,
        neural_locators: NeuralLocators | None = None,
        detector: DetectorChoice | None = None,
    ) -> "ProcessingContext":
        """A context that locates events.

        Args:
            site: the receivers, the velocities and the search volume.
            tables: the site's traveltimes.
            pickers: the bundle's networks and classifier.
            neural_locators: those that run beside the grid search, if any.
            detector: what scans a surface array; None for the stack.

        Raises:
            ModelError: if that detector cannot be used.
        """
        array = Array.of_site(site)
        locator = Locator(site, tables)
        neural_locators = neural_locators or NeuralLocators()
        stack = stack_setup(site, tables, array, pickers.backend)
        neural_detector = detector.load(site, stack, pickers.backend) if detector else None
        subarray = None
        subarray_locator = None
        if stack and has_subarray(site) and not neural_locators.members:  # which have chosen their own receivers
            subarray = subarray_receivers(site, array.channel_table)
            tables = tables.subset(subarray)
            subarray_locator = Locator(site.subset(subarray), tables)

        tolerance = traveltime_tolerance(tables, site.reach_m, array.rate_hz, locator.model_error)
        associator = GridAssociator(tables, site.reach_m, array.rate_hz, tolerance)
        return cls(
            array, pickers, associator, locator, neural_locators, stack, subarray, subarray_locator, neural_detector
        )

    def __post_init__(self) -> None:
        calls.compiled()  # now, so that no samples wait for the compiler

    @property
    def picked_locator(self) -> Locator | None:
        """That of the receivers which the networks see."""
        return self.subarray_locator or self.locator

    @cached_property
    def scales(self) -> TimeScales | None:
        """The slower time scales of a regional search."""
        locator = self.picked_locator
        if locator is None:
            return None
        return TimeScales(Array.of_site(locator.site), locator.site, locator.tables, self.associator.tolerance + 1)

    @property
    def look_back_s(self) -> float:
        """How far back a regional search may read."""
        if not (self.locator and self.scales):
            return 0.0
        return STRIDE / self.array.rate_hz + look_back_s(self.locator.site, self.scales)

    @property
    def least_confidence(self) -> float:
        """The classifier's confidence from which a candidate is an event."""
        classification = self.locator.site.settings.judge if self.locator else Classification()
        return classification.least_confidence

    @property
    def location_settings(self) -> LocationSettings:
        """The bundle's calibration of the location errors, and the associator's longest event."""
        errors = error_model(self.pickers.errors)
        return LocationSettings(errors["location_scale"], errors["phase_offset"], self.associator.span)

    @cached_property
    def characteriser(self) -> DetectionCharacteriser:
        """Turns detections into events."""
        locator = self.picked_locator
        at_site = Characteriser(locator, self.location_settings, self.neural_locators) if locator else None
        receivers = locator.site.receivers if locator else self.array.receivers
        return DetectionCharacteriser(receivers, at_site, self.pickers.classifier, self.pickers.version)

    @cached_property
    def stack_characteriser(self) -> StackCharacteriser | None:
        """Turns the stack's sources into events."""
        return StackCharacteriser(self.stack, self.pickers.version) if self.stack else None


def stack_setup(site: Site, tables: Tables, array: Array, backend: str) -> StackSetup | None:
    """The stack of an array, on a back end. None unless the site is stacked, and has enough verticals."""
    if not is_stacked(site):
        return None
    receivers = stacked_receivers(site, array.channel_table)
    if len(receivers) < FEWEST_FOR_TENSOR:
        log.warning("no stack: it needs %d verticals, and there are %d", FEWEST_FOR_TENSOR, len(receivers))
        return None
    return StackSetup(site, tables, receivers, backend)
