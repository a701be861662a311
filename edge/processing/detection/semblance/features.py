"""The features of a semblance candidate. They are measurements only: what they mean is learnt.

Reflections, slow S waves and the P waves of missed events are as coherent as a new S wave. So most features ask whether
a source in the swarm could give these waves, and whether an earlier wave could.
"""

from collections.abc import Sequence

import numpy as np

from edge.numerics import TINY, median
from edge.processing.detection.classification.derived import Features
from edge.processing.detection.semblance.candidates import Candidate, KnownEvent, ScoredWave
from edge.processing.detection.semblance.neighbours import Neighbours, moveout_difference
from edge.processing.detection.semblance.settings import SEMBLANCE
from edge.processing.detection.semblance.trial_sources import FITTING_SOURCES, TrialSources
from edge.processing.detection.semblance.waves import Wave
from edge.site.velocity import PHASES, P, S

_PRECURSOR = 20  # network samples ahead of a wave, in which a candidate may be what is left of it
_LONGEST_ECHO = 500  # network samples after a wave
_DECAY_TIME = 30.0  # network samples; an echo is taken to fall as 1 / (1 + its delay over this)
_NO_RATIO = -5.0  # the logarithm that stands for a wave which comes too late to have the candidate as an echo
_LEAST_MISFIT = 0.01  # of a polarization; is added ahead of a division
_STRONGER = 2.0  # times a candidate's amplitude, from which an earlier wave could have it as an echo


def candidate_features(
    candidate: Candidate, sources: TrialSources, earlier: Sequence[KnownEvent], slowness: np.ndarray
) -> Features:
    """All features that can be measured of one candidate. One that cannot is left out.

    Args:
        candidate: its waves and picks.
        sources: around the swarm's events.
        earlier: the known events.
        slowness: of P and S (2,) in the volume, in network samples for each metre.
    """
    neighbours = sources.neighbours
    event = candidate.as_event()
    earlier_waves = [wave for other in earlier for wave in other.waves]
    features: Features = {
        "misfit": candidate.origin.misfit / candidate.picks.observations.is_picked.sum(),
        "outside": candidate.origin.is_edge,
    }
    features |= _of_scattering(event, earlier, slowness)
    if event.p_wave:
        features |= _of_pair(event.p_wave, event.s_wave, neighbours)
    for phase, scored in (P, candidate.p_wave), (S, candidate.s_wave):
        if scored is None:
            continue
        of_phase = _of_wave(scored, sources)
        of_phase |= _of_earlier_waves(scored.wave, earlier_waves, neighbours)
        of_phase |= _of_origin(candidate, phase, scored.wave)
        features |= {f"{PHASES[phase]}.{name}": value for name, value in of_phase.items()}
    if "P.loudest_delay" in features and "S.loudest_delay" in features:  # an echo of both waves delays them alike
        features["s_minus_p_difference"] = abs(features["P.loudest_delay"] - features["S.loudest_delay"])
    return features


def _of_wave(scored: ScoredWave, sources: TrialSources) -> Features:
    """How clear a wave is, and how well a source in the swarm explains it as P and as S."""
    wave = scored.wave
    neighbours = sources.neighbours
    is_recorded = wave.is_recorded
    delays = neighbours.delays(wave.at)
    amplitudes = np.linalg.norm(wave.neighbours_motion[is_recorded], axis=1) + TINY
    features = {
        "score": scored.score,
        "semblance": scored.score / np.sqrt(neighbours.count),
        "snr": median(wave.snr[is_recorded]),
        "least_snr": np.quantile(wave.snr[is_recorded], 1 / 4),
        "moveout": np.sqrt(np.square(delays).mean()),
        "vertical": np.square(wave.direction[is_recorded, 2]).mean(),
        "amplitude_scatter": np.log(amplitudes).std(),
    }
    for phase, name in enumerate(PHASES):
        _, differences = sources.nearest(wave.at, phase, FITTING_SOURCES)
        polarization_misfits = sources.polarization_misfits(wave, phase)
        features[f"moveout_misfit_as_{name}"] = differences[0]
        features[f"moveout_rarity_as_{name}"] = differences[-1]
        features[f"least_polarization_misfit_as_{name}"] = polarization_misfits.min()
        features[f"usual_polarization_misfit_as_{name}"] = median(polarization_misfits)
    features["p_moveout_preference"] = features["moveout_rarity_as_S"] - features["moveout_rarity_as_P"]
    as_s, as_p = (features[f"usual_polarization_misfit_as_{name}"] for name in "SP")
    features["p_polarization_preference"] = np.log((as_s + _LEAST_MISFIT) / (as_p + _LEAST_MISFIT))
    return features


def _of_earlier_waves(wave: Wave, earlier: Sequence[Wave], neighbours: Neighbours) -> Features:
    """A wave against four known ones.

    They are the *nearest* in time, the *loudest* coda, the most *alike* in moveout of those that are stronger, and the
    most alike of those near enough to be its *twin* from splitting.
    """
    delays = np.array([wave.delay_after(other) for other in earlier])
    recent = np.flatnonzero((delays > -SEMBLANCE.longest_split) & (delays < _LONGEST_ECHO))
    if not len(recent):
        return {}
    others = [earlier[index] for index in recent.tolist()]
    delays = delays[recent]
    log_ratios = np.log([other.amplitude / wave.amplitude for other in others])
    earlier_ratios = np.where(delays > -_PRECURSOR, log_ratios, _NO_RATIO)
    coda_ratios = earlier_ratios - np.log1p(np.abs(delays) / _DECAY_TIME)
    other_delays = neighbours.delays(np.array([other.at for other in others]))
    differences = moveout_difference(other_delays, neighbours.delays(wave.at))

    chosen = {"nearest": np.abs(delays).argmin(), "loudest": coda_ratios.argmax()}
    is_stronger = earlier_ratios > np.log(_STRONGER)
    if is_stronger.any():
        chosen["alike"] = np.where(is_stronger, differences, np.inf).argmin()
    is_near = delays < SEMBLANCE.longest_split
    if is_near.any():
        chosen["twin"] = np.where(is_near, differences, np.inf).argmin()
    features = {
        "largest_ratio": earlier_ratios.max(),
        "coda_ratio": coda_ratios.max(),
        "stronger_waves": is_stronger.sum(),
    }
    for name, index in chosen.items():
        other = others[index]
        features[f"{name}_delay"] = delays[index]
        features[f"{name}_ratio"] = log_ratios[index]
        features[f"{name}_moveout_difference"] = differences[index]
        features[f"{name}_parallel"] = wave.share_along(other.direction)
        features[f"{name}_period_ratio"] = np.log(other.period / wave.period)
    return features


def _of_pair(p_wave: Wave, s_wave: Wave, neighbours: Neighbours) -> Features:
    """Whether P and S look like two waves of one source. The moveout of S is Vp/Vs times that of P (Wadati 1933)."""
    p_delays = neighbours.delays(p_wave.at)
    s_delays = neighbours.delays(s_wave.at)
    return {
        "s_over_p": np.log(s_wave.amplitude / p_wave.amplitude),
        "s_over_p_period": np.log(s_wave.period / p_wave.period),
        "parallel": float(p_wave.share_along(s_wave.direction)),
        "moveout_ratio": p_delays @ s_delays / (s_delays @ s_delays + TINY),
    }


def _of_origin(candidate: Candidate, phase: int, wave: Wave) -> Features:
    """How well the source that fits all picks explains one phase's wave."""
    observations = candidate.picks.observations
    is_picked = observations.is_picked[phase]
    along_ray = float(wave.share_along(candidate.origin.arriving[phase]))
    residuals = (observations.time_s - candidate.origin.arrivals_s) / observations.sigma_s
    return {
        "share": is_picked.sum() / wave.is_recorded.sum(),
        "polarization_misfit": 1 - along_ray if phase == P else along_ray,
        "residual": np.abs(residuals[phase, is_picked]).mean(),
    }


def _of_scattering(event: KnownEvent, earlier: Sequence[KnownEvent], slowness: np.ndarray) -> Features:
    """A point that scatters an event's wave seems a weaker source, which begins just when that wave reaches it."""
    least_amplitude = _STRONGER * event.s_wave.amplitude
    parents = [other for other in earlier if other.s_wave.amplitude > least_amplitude]
    if not parents:
        return {}
    distance_m = np.linalg.norm([other.position_m - event.position_m for other in parents], axis=1)
    delays = np.array([event.origin_sample - other.origin_sample for other in parents])
    return {
        "scattered_s_misfit": np.abs(delays - distance_m * slowness[S]).min(),
        "scattered_p_misfit": np.abs(delays - distance_m * slowness[P]).min(),
    }
