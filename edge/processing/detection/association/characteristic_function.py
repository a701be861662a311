"""The characteristic function (CF) that association stacks: one value for each receiver, phase and sample."""

import numpy as np

from edge.kernels import calls
from edge.numerics import medians, running_max
from edge.processing.detection.association.settings import ASSOCIATION

_LOG_CORNER = 0.03  # the probability at which the CF turns from linear to logarithmic
_OTHER_PHASE_WEIGHT = 0.2  # of each phase's probability, added to the other's: one receiver may confuse them
_BACKGROUND_STEP = 16  # network samples between those that give a trace's median


def from_probability(probability: np.ndarray) -> np.ndarray:
    """The CF of phase probabilities (receivers, 2, samples): from 0 to about 1, above each trace's background.

    It is logarithmic like a likelihood, so that many weak arrivals outweigh one strong transient.
    """
    cf = _OTHER_PHASE_WEIGHT * probability[:, ::-1]  # the steps work in place, since the history is long
    cf += probability
    cf /= np.float32(_LOG_CORNER)
    cf += 1
    np.log(cf, out=cf)
    cf /= np.float32(np.log(1 + 1 / _LOG_CORNER))

    background = medians(cf[..., ::_BACKGROUND_STEP])
    cf -= background[..., None]
    cf -= np.float32(ASSOCIATION.background_margin)
    return np.maximum(cf, 0, out=cf)


def max_pooled(cf: np.ndarray, half_width: np.ndarray, first: int = 0, step: int = 1) -> np.ndarray:
    """The CF's maximum in a sliding window, which widens each peak.

    Args:
        cf: of shape (receivers, 2, samples).
        half_width: the window's (2,), for P and S, in network samples.
        first: the first sample that is returned.
        step: the samples from each that is returned to the next.
    """
    whole_samples = np.rint(half_width).astype(int)
    if cf.dtype == np.float32 and (kernels := calls.compiled()):
        return kernels.running_max(cf, whole_samples, first, step)
    by_phase = [running_max(cf[:, phase], samples) for phase, samples in enumerate(whole_samples.tolist())]
    return np.stack(by_phase, axis=1)[..., first::step]
