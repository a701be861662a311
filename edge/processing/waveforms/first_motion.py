"""The direction of a P wave that clips, from the samples before it does."""

from collections.abc import Sequence

import numpy as np

from edge.processing.waveforms.samples import Recall, recall_samples
from edge.site.channel_table import COMPONENTS

_LEAST_ERROR_RAD = 0.12  # a sharp onset sets each component ringing in its own way
_FEWEST_SAMPLES = 8  # ahead of the clipping, to tell the wave from the noise


def first_motion(recall: Recall, rows: Sequence[int], start_ns: int, end_ns: int) -> tuple[np.ndarray, float] | None:
    """A unit vector in the tool's own axes, and its error in radians. None unless all three components show one.

    Args:
        recall: gives the raw frames.
        rows: those of one receiver's ground motion.
        start_ns: well ahead of the onset.
        end_ns: late enough to show the level at which the channels clip.
    """
    counts = _before_clipping(recall, rows, start_ns, end_ns)
    if counts is None:
        return None
    counts -= np.median(counts, axis=1, keepdims=True)
    amplitude = np.linalg.norm(counts, axis=0)
    noise = float(np.median(amplitude))

    # The first peak after the wave stands clear of the noise, which scattered waves have not yet reached.
    threshold = np.sqrt(noise * amplitude.max())
    onset = int(np.argmax(amplitude > threshold))
    is_falling = np.diff(amplitude[onset:], append=0) < 0
    peak = counts[:, onset + int(is_falling.argmax())]

    length = float(np.linalg.norm(peak))
    if length == 0:
        return None
    return peak / length, max(noise / length, _LEAST_ERROR_RAD)


def _before_clipping(recall: Recall, rows: Sequence[int], start_ns: int, end_ns: int) -> np.ndarray | None:
    """The counts (3, samples) up to the first that clips; None unless all three components have enough, unbroken."""
    recalled = (recall_samples(recall, row, start_ns, end_ns) for row in rows)
    channels = [samples for samples in recalled if samples]
    lengths = {len(samples.counts) for samples in channels}
    if len(channels) < len(COMPONENTS) or len(lengths) > 1:
        return None

    is_clipped = np.any([samples.clipped() for samples in channels], axis=0)
    counts = np.stack([samples.counts for samples in channels])
    counts = counts[:, : is_clipped.argmax()]
    if counts.shape[1] < _FEWEST_SAMPLES or not np.isfinite(counts).all():
        return None
    return counts
