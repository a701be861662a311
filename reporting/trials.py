"""Scoring the pipeline on a simulated recording."""

import tempfile
from collections.abc import Callable
from pathlib import Path

from calibration.synthetics.recordings import Simulation
from calibration.synthetics.sites import as_surveyed
from calibration.traveltimes.cache import site_tables
from edge.catalogue.records import Event
from edge.inference.pickers import Pickers
from edge.processing.context import ProcessingContext
from edge.processing.detection.classification.confidence import Detection
from edge.processing.waveforms.traces import Traces
from edge.streaming.results import CharacterisedDetection
from edge.streaming.scheduler import StreamingPipeline
from reporting.scoring import Comparison, tolerance_for


def trial(
    stage: Simulation,
    pickers: Pickers,
    observer: Callable[[Event, Detection, Traces], None] = lambda *_: None,
    passes: int | None = None,
) -> Comparison:
    """The events that the pipeline finds in a simulation, against the true ones.

    Args:
        stage: the simulation. The pipeline gets its true velocities, and its tools' azimuths with a survey's errors.
        pickers: the networks and the classifier.
        observer: is called with each event, its detection and the waveforms in which it lies.
        passes: of each MD-Net, if not the default.
    """
    site = as_surveyed(stage.site, stage.seed)
    with tempfile.TemporaryDirectory() as cache:
        context = ProcessingContext.at_site(site, site_tables(site, Path(cache)), pickers)
        pipeline = StreamingPipeline(context, passes=passes)
    found = []
    for result in pipeline.process([stage.frames()]):
        if isinstance(result, Event):
            found.append(result)
        elif isinstance(result, CharacterisedDetection):
            observer(result.event, result.detection, result.traces)
    return Comparison(stage.truth, found, tolerance_for(site.settings.signal.band_hz))
