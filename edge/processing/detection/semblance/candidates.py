"""A coherent S wave, the P wave that may go with it, and their picks."""

from dataclasses import dataclass, replace

import numpy as np

from edge.numerics import TINY
from edge.processing.detection.semblance.residual import Residual
from edge.processing.detection.semblance.settings import SEMBLANCE
from edge.processing.detection.semblance.trial_sources import TrialSources
from edge.processing.detection.semblance.waves import Wave, fit_wave
from edge.processing.location.observations import Observations, OriginFit, observed_times
from edge.processing.waveforms.traces import Traces
from edge.site.velocity import P, S

_REFINING_SOURCES = 32  # around a scanned moveout
_PAIRING_SOURCES = 128  # that fit an S wave's moveout, and so predict where its P may be
_REACH = 2  # network samples on either side of a predicted arrival, at which the semblance is also measured
_MIN_S_MINUS_P = 10  # network samples; a closer P would be part of the S wave's own pulse

_MIN_PICK_SNR = 1.5  # of the matched filter; under it, the time would be the moveout's and not the receiver's own
_LEAST_PICK_ERROR = 0.6  # network samples; the wavelet changes across the array
_WAVELET_ERROR = 0.15  # periods, by which the onset of the wavelet may be off on all receivers alike


@dataclass(frozen=True)
class ScoredWave:
    """A wave, and its semblance."""

    wave: Wave
    score: float


def _best_wave(residual: Residual, arrivals: np.ndarray) -> tuple[np.ndarray, float]:
    """The arrivals with the highest score, and that score, among some (moveouts, receivers) and times near them."""
    scores = residual.scores(arrivals - _REACH, 2 * _REACH + 1)
    moveout, time = np.unravel_index(scores.argmax(), scores.shape)
    return arrivals[moveout] + (time - _REACH), float(scores.max())


def refined_s_wave(residual: Residual, sources: TrialSources, arrivals: np.ndarray) -> ScoredWave:
    """The wave near the arrivals (receivers,) at which a scan has its peak."""
    near, _ = sources.nearest(arrivals, S, _REFINING_SOURCES)
    best_arrivals, score = _best_wave(residual, arrivals.mean() + sources.moveouts(near))
    return ScoredWave(fit_wave(residual, best_arrivals), score)


def p_wave_of(s_wave: Wave, residual: Residual, sources: TrialSources) -> ScoredWave | None:
    """The most coherent wave where an S wave's moveout allows its P, or None if there is none."""
    near, _ = sources.nearest(s_wave.at, S, _PAIRING_SOURCES)
    traveltimes = sources.traveltimes[near]
    traveltimes = traveltimes[(traveltimes[:, S] - traveltimes[:, P]).mean(axis=1) > _MIN_S_MINUS_P]
    if not len(traveltimes):
        return None
    origins = (s_wave.at - traveltimes[:, S]).mean(axis=1, keepdims=True)
    arrivals, score = _best_wave(residual, origins + traveltimes[:, P])
    return ScoredWave(fit_wave(residual, arrivals), score) if score >= SEMBLANCE.min_p_score else None


@dataclass(frozen=True)
class WavePicks:
    """The picks of one event. Arrays have shape (2, receivers), for P and S."""

    at: np.ndarray  # network samples from 1970
    sigma: np.ndarray  # standard errors, in network samples
    observations: Observations

    @classmethod
    def of(
        cls, p_wave: Wave | None, s_wave: Wave, traces: Traces, onset_delay: np.ndarray, tolerance: np.ndarray
    ) -> "WavePicks":
        """Where a receiver's own traces correlate with the wavelet.

        Args:
            p_wave: None for S alone.
            s_wave: the event's.
            traces: the history.
            onset_delay: network samples (2,) by which a wave's time follows the networks' pick of it.
            tolerance: network samples (2,) by which a true P or S may miss its prediction.
        """
        waves = p_wave or s_wave, s_wave
        at = np.array([wave.at for wave in waves]) - onset_delay[:, None]
        snr = np.array([wave.snr for wave in waves])
        period = np.array([[wave.period] for wave in waves])
        is_picked = snr > _MIN_PICK_SNR
        is_picked[P] &= p_wave is not None

        # The Cramer-Rao bound on a delay is a period over 2 pi times the matched filter's SNR (Quazi 1981).
        inverse_snr = 1 / np.maximum(snr, _MIN_PICK_SNR)
        sigma = np.hypot(_LEAST_PICK_ERROR, period / (2 * np.pi) * inverse_snr)
        times = observed_times(traces.rate_hz, is_picked, at - traces.start, sigma, tolerance, phase_offset=0.0)
        wavelet_error = _WAVELET_ERROR * period
        motion = np.array([wave.motion for wave in waves])
        observations = replace(
            times,
            offset_s=float(np.hypot(times.offset_s, np.linalg.norm(wavelet_error) / traces.rate_hz)),
            axis=motion / (np.linalg.norm(motion, axis=-1, keepdims=True) + TINY),
            spread=inverse_snr,
        )
        return cls(at, np.hypot(sigma, wavelet_error), observations)


@dataclass(frozen=True)
class KnownEvent:
    """The waves of an event that has been found, by either search."""

    p_wave: Wave | None
    s_wave: Wave
    position_m: np.ndarray
    origin_sample: float  # its origin time, in network samples from 1970

    @property
    def waves(self) -> list[Wave]:
        """Those that it has."""
        return [self.p_wave, self.s_wave] if self.p_wave else [self.s_wave]


@dataclass(frozen=True)
class Candidate:
    """A possible event, picked and roughly located."""

    p_wave: ScoredWave | None
    s_wave: ScoredWave
    picks: WavePicks
    origin: OriginFit
    origin_sample: float  # its origin time, in network samples from 1970

    def as_event(self) -> KnownEvent:
        """To be remembered."""
        p_wave = self.p_wave.wave if self.p_wave else None
        return KnownEvent(p_wave, self.s_wave.wave, self.origin.position_m, self.origin_sample)
