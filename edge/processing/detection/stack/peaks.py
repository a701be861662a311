"""From a short span of the coarse scan to its best source."""

import numpy as np

from edge.processing.detection.stack.scan import Peak
from edge.processing.detection.stack.settings import STACK
from edge.processing.detection.stack.setup import StackSetup
from edge.processing.detection.stack.source import Source, likeliest
from edge.processing.detection.stack.traces import MatchedTraces

SPAN_TIMES = 32  # of the scan around a candidate: over three periods on either side
_SAME_PEAK_CELLS = 0.6  # a point so near to one that has been tried would lead to the same source


def best_source(setup: StackSetup, traces: MatchedTraces, peaks: list[Peak]) -> Source | None:
    """That of the highest peak, or of one nearly as high: with another tensor, a side lobe fits well too.

    Args:
        setup: gives the threshold. A source that falls far short of it is not refined, and the result may be None.
        traces: hold the wave.
        peaks: from the strongest down.
    """
    sources: list[Source] = []
    tried_m: list[np.ndarray] = []
    least_energy = STACK.fine_share * setup.threshold
    most_fits = STACK.fits_of_candidate
    fits = 0
    for peak in peaks:
        if peak.energy < least_energy or fits == most_fits:
            break
        cells_apart = [np.linalg.norm((peak.position_m - point_m) / setup.geometry.cell_m) for point_m in tried_m]
        if min(cells_apart, default=np.inf) <= _SAME_PEAK_CELLS:
            continue
        fits += 1
        tried_m.append(peak.position_m)
        if source := setup.refiner.fit(traces, peak.position_m, peak.mean_arrival, setup.threshold):
            sources.append(source)
            tried_m.append(source.position_m)
            highest = max(source.energy for source in sources)
            if highest >= setup.threshold:
                least_energy = STACK.rival_share * highest
                most_fits = STACK.fits_of_event
    return likeliest(sources) if sources else None
