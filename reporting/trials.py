"""The pipeline tried on a simulated recording."""

import tempfile
from collections.abc import Callable
from pathlib import Path

from calibration.synthetics.recordings import Simulation
from calibration.synthetics.sites import as_surveyed
from calibration.traveltimes.cache import site_tables
from edge.catalogue.records import Event
from edge.catalogue.rows import event_row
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
    """Found against true. The pipeline gets the true velocities, but not quite the true azimuths."""
    site = as_surveyed(stage.site, stage.seed)
    with tempfile.TemporaryDirectory() as cache:
        pipeline = StreamingPipeline(
            ProcessingContext.at_site(site, site_tables(site, Path(cache)), pickers), passes=passes
        )
    found = []
    for result in pipeline.process([stage.frames()]):
        if isinstance(result, Event):
            found.append(event_row(result))
        elif isinstance(result, CharacterisedDetection):
            observer(result.event, result.detection, result.traces)
    return Comparison(stage.truth, found, tolerance_for(site.settings.signal.band_hz))
