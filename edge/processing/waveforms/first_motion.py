"""The direction of a P wave that clips, from the samples before it does."""

import numpy as np

from edge.processing.waveforms.samples import Recall, recall_samples

_LEAST_SPREAD_RAD = 0.12  # a sharp onset sets each component ringing in its own way


def first_motion(recall: Recall, receiver: int, start_ns: int, end_ns: int) -> tuple[np.ndarray, float] | None:
    """A unit vector in the tool's own axes, and its error in radians. None unless all three components show one.

    The span begins well ahead of the onset, and is long enough to show where the rails are.
    """
    channels = [
        its for row in range(3 * receiver, 3 * receiver + 3) if (its := recall_samples(recall, row, start_ns, end_ns))
    ]
    if len(channels) < 3 or len({len(samples.counts) for samples in channels}) > 1:
        return None
    clipped = np.any([samples.clipped() for samples in channels], axis=0)
    counts = np.stack([samples.counts for samples in channels])[:, : clipped.argmax()]
    if counts.shape[1] < 8 or not np.isfinite(counts).all():
        return None
    counts -= np.median(counts, axis=1, keepdims=True)
    size = np.linalg.norm(counts, axis=0)
    noise = float(np.median(size))
    # From where the wave first stands clear to its first crest, which scattered waves have not reached.
    first = int(np.argmax(size > np.sqrt(noise * size.max())))
    falling = np.diff(size[first:], append=0) < 0
    crest = counts[:, first + int(falling.argmax())]
    length = float(np.linalg.norm(crest))
    return (crest / length, max(noise / length, _LEAST_SPREAD_RAD)) if length > 0 else None
