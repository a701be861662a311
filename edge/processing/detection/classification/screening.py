"""The features of a candidate in an event's coda that need no picking.

A strong event may scatter a dozen waves that line up across the array, and the MD-Nets cost more than all else. So the
classifier first screens such a candidate by these features. Their units are those of `features.py`.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from edge.numerics import TINY, median
from edge.processing.detection.association.candidates import Candidate
from edge.processing.detection.classification.coda import PULSE, EarlierEvent, StrongestCoda
from edge.processing.detection.classification.derived import Features
from edge.processing.detection.picking.settings import PICKING
from edge.processing.waveforms.traces import Traces, cut
from edge.site.velocity import PHASES, S

# The probability that a candidate in a coda holds a wave of a new event, and has enough picks to be classified.
Screen = Callable[[Mapping[str, float]], float]

PREFIX = "candidate."  # of every name
_NEAR = 5  # network samples by which a wave may miss a candidate's arrival
_BEFORE = 32  # network samples that show the motion out of which a wave rises
_WAVES = (*PHASES, "other_s")


def screening_features(
    candidate: Candidate, traces: Traces, probability: np.ndarray, earlier: Sequence[EarlierEvent]
) -> Features:
    """None at all, unless the candidate lies in the coda of an earlier event.

    Args:
        candidate: gives the arrivals.
        traces: the history that holds it.
        probability: SeisFormer's (receivers, 2, samples) in that history.
        earlier: the events just before it.
    """
    alive = traces.alive
    if not (earlier and alive.any()):
        return {}
    features: Features = {}
    is_in_coda = False
    for wave, (name, arrivals) in enumerate(zip(_WAVES, candidate.all_arrivals, strict=False)):
        starts = np.rint(arrivals).astype(int) - _NEAR
        motion = cut(traces.filtered, starts - _BEFORE, _BEFORE + _NEAR + PULSE)
        peak = np.abs(motion[alive, :, _BEFORE:]).max(axis=(1, 2)) + TINY
        power = np.square(motion * traces.gain, dtype=float)[alive].mean(axis=1) + TINY
        pulse_power = power[:, _BEFORE:].mean(axis=1)
        scan = cut(probability, starts, 2 * _NEAR + 1)[alive].max(axis=-1)
        phase = min(wave, S)
        of_wave = {
            "scan": scan[:, phase].mean(),
            "scan_other_phase": scan[:, 1 - phase].mean(),
            "share": (scan.max(axis=1) > PICKING.supported_probability).mean(),
            "amplitude": np.log(median(pulse_power)) / 2,
            "onset_ratio": np.log(median(pulse_power / power[:, :_BEFORE].mean(axis=1))) / 2,
        }
        if coda := StrongestCoda.at(traces.start + arrivals[alive], peak, alive, earlier):
            is_in_coda = True
            of_wave |= coda.features
        features |= {f"{PREFIX}{name}.{key}": float(value) for key, value in of_wave.items()}
    features[f"{PREFIX}score"] = candidate.score / float(alive.sum())
    features[f"{PREFIX}receivers"] = float(alive.sum())
    return features if is_in_coda else {}
