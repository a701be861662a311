"""Station QC by the stack: receivers that lack the P waves which the rest of the array predicts for them."""

from collections import deque

import numpy as np

from edge.processing.detection.picking.station_qc import SILENT
from edge.processing.detection.stack.source import Source
from edge.processing.location.neighbours import MEMORY_SAMPLES
from edge.site import band

_EVENTS_KEPT = 9
_MIN_EVENTS = 3  # that a receiver should have shown, before it is reported
_MIN_PREDICTED = 5.0  # times a receiver's own running noise, from which it should show an event
_MIN_RADIATION = 0.5  # of the RMS over the array; nearer to a nodal plane, the prediction is too uncertain
_MAX_SILENT_RATIO = 0.2  # of the predicted amplitude
_MAX_REVERSED_RATIO = -0.6  # likewise; a side lobe of a late wave is weaker
_REVERSED = "has the opposite polarity to its neighbours, or is half a period early or late"


class StackQC:
    """Each stacked receiver's amplitude over the predicted one, in the last events that it should have shown."""

    def __init__(self, receivers: int) -> None:
        self._receivers = receivers
        self._events: deque[tuple[int, np.ndarray]] = deque(maxlen=_EVENTS_KEPT)  # the grid sample, and the ratios

    def add_event(self, sample: int, source: Source, amplitude_weight: np.ndarray) -> None:
        """Remember an event, if most receivers should have shown it.

        Args:
            sample: its time, in grid samples from 1970.
            source: its P wave.
            amplitude_weight: of the traces that hold it.
        """
        predicted = source.basis @ (source.at_arrival @ source.basis)
        gain = amplitude_weight * source.trace_gain
        ground = np.abs(predicted[gain > 0] / gain[gain > 0])
        is_strong = np.abs(predicted) > _MIN_RADIATION * np.sqrt(np.square(ground).mean()) * gain
        should_show = is_strong & (np.abs(predicted) > _MIN_PREDICTED)
        if should_show.mean() > 1 / 4:
            ratio = np.divide(source.at_arrival, predicted, out=np.full(len(predicted), np.nan), where=should_show)
            self._events.append((sample, ratio))

    def forget_before(self, sample: int) -> None:
        """Drop events long before a grid sample, so that the result does not depend on when the processing began."""
        while self._events and self._events[0][0] < sample - MEMORY_SAMPLES * band.DECIMATION:
            self._events.popleft()

    def faults(self) -> dict[int, str]:
        """A description of each receiver that has failed alike in all of those events, by its index."""
        ratios = np.reshape([ratio for _, ratio in self._events], (-1, self._receivers))
        events = np.isfinite(ratios).sum(axis=0)
        is_low = (events >= _MIN_EVENTS) & ~(ratios > _MAX_SILENT_RATIO + 2 / _MIN_PREDICTED).any(axis=0)
        faults = {}
        for receiver in np.flatnonzero(is_low).tolist():
            typical = np.nanmedian(ratios[:, receiver])
            if typical < _MAX_SILENT_RATIO:
                faults[receiver] = _REVERSED if typical < _MAX_REVERSED_RATIO else SILENT
        return faults
