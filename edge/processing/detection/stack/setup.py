"""What all streams of one site share for their stack, and none changes."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from edge.catalogue.records import BY_STACK
from edge.inference.stack_graph import StackGraph
from edge.processing.detection.stack.geometry import StackGeometry
from edge.processing.detection.stack.refinement import Refiner
from edge.processing.detection.stack.scan import BLOCK_TIMES, ScanLayout
from edge.processing.detection.stack.settings import STACK
from edge.processing.detection.stack.significance import (
    FalseRate,
    chance_of_share,
    energy_over_noise,
    explained_share,
    stray_energy_ratio,
)
from edge.processing.detection.stack.source import Source
from edge.processing.detection.stack.traces import MatchedTraces
from edge.processing.waveforms.conditioner import BLOCK
from edge.site.boxes import corners, is_inside
from edge.site.site import Site
from edge.site.stacking import FEWEST_STACKED
from edge.site.tables import Tables
from edge.site.velocity import P, S
from firmware_bridge.errors import ModelError

log = logging.getLogger("fracbox")
_FEWEST_BLOCKS = 6  # of history, over which the noise of a stack is measured
_SPARE_BLOCKS = 3  # beside the longest event: one that it may wait, and the samples on either side


@dataclass(frozen=True)
class StackDetection:
    """A source that has passed the tests."""

    source: Source
    confidence: float
    locator: str = BY_STACK  # the method that gave its position


class StackSetup:
    """The grid, the threshold and the tests.

    Args:
        site: gives the volume, the band and the rate of false events.
        tables: the traveltimes to all of its receivers.
        receivers: the indices of those that are stacked.
        backend: runs the scan.

    Attributes:
        threshold: the energy from which a source is an event.
        history_blocks: how many blocks of traces a stream keeps.
    """

    def __init__(self, site: Site, tables: Tables, receivers: np.ndarray, backend: str = "cpu") -> None:
        self.site = site
        self.tables = tables
        self.geometry = geometry = StackGeometry(site, tables, receivers)
        self.layout = ScanLayout(geometry)
        self.refiner = Refiner(geometry)
        self.graph = self._graph_on(backend)
        self._false_rate = FalseRate(geometry)
        self.threshold = self._false_rate.threshold(site.settings.stack.false_per_hour)

        time_s = tables.times(corners(site.reach_m))
        longest = (time_s[:, S].max(axis=1) - time_s[:, P].min(axis=1)).max() * geometry.grid_hz
        self.history_blocks = max(math.ceil(longest / BLOCK) + _SPARE_BLOCKS, _FEWEST_BLOCKS)

    def _graph_on(self, backend: str) -> StackGraph | None:
        """None for the CPU, which also takes the scan if a GPU cannot."""
        if backend == "cpu":
            return None
        patches, size = self.geometry.members.shape
        try:
            return StackGraph(backend, math.prod(self.layout.shape), (patches, size), BLOCK_TIMES)
        except ModelError as error:
            log.warning("the stack runs on the CPU: %s", error)
            return None

    def _is_coherent(self, source: Source) -> bool:
        """Whether it explains more of a wave than a side lobe does, and more than chance allows on few traces."""
        trials = len(self.geometry.nodes_m) * BLOCK_TIMES
        by_chance = trials * chance_of_share(source.coherence, int(np.count_nonzero(source.trace_gain)))
        return source.coherence >= STACK.min_coherence and by_chance < 1

    def detection(self, source: Source, traces: MatchedTraces) -> StackDetection | None:
        """A source that passes all tests, with the probability that an hour of noise holds no peak as high."""
        is_coherent = self._is_coherent(source)
        is_strong = source.energy / source.residual_variance >= self.threshold
        if not (is_coherent and is_strong and is_inside(self.site.reach_m, source.position_m)):
            return None
        share = explained_share(source, traces, self.geometry)
        stray = stray_energy_ratio(source, traces, self.geometry)
        if share < STACK.min_explained_share or stray > STACK.max_stray_ratio:
            return None
        energy = energy_over_noise(source, traces, self.geometry)
        if energy < self.threshold:
            return None
        has_few_traces = len(source.trace_gain) < FEWEST_STACKED  # which cannot tell a source from a coda's side lobe
        is_doubtful = has_few_traces or share < STACK.reliable_explained_share or stray > STACK.reliable_stray_ratio
        confidence = math.exp(-self._false_rate.per_hour(energy))
        return StackDetection(replace(source, is_doubtful=is_doubtful), confidence)
