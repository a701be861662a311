"""Real earthquakes at single stations, made into training parts.

One record is stretched over many time scales, turned and filtered anew each time, and put beside others with a
like S minus P. So a few dozen records teach real onsets and coda to a network that looks across receivers too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, signal

from calibration.synthetics.instruments import turn_tools
from calibration.synthetics.noise import log_uniform
from calibration.synthetics.wavetrains import LENGTH
from edge.site import band
from edge.site.velocity import P, S
from edge.stages.conditioning.traces import cut
from export.training.kinds import RECEIVERS, soil
from export.training.stock import NOISE_LENGTH, Signal, band_pass, label_blur

_STRETCH = (0.55, 4.5)
_LEAD = 32  # network samples ahead of P
_FADE = (8, 3)  # the record's own noise comes in between so many samples ahead of P
_SETTLED = 200  # network samples at a record's start that are left to the filters
_LEAST_NOISE = 512  # network samples
_LENGTH = 2 * LENGTH  # grid samples in a part


@dataclass(frozen=True)
class Record:
    """One station's record of one event, at the networks' rate and in units of its noise."""

    traces: np.ndarray  # (3, samples)
    onset: np.ndarray  # (2,), of P and S

    @property
    def lag(self) -> float:
        """S minus P."""
        return float(self.onset[S] - self.onset[P])


def _stretched(record: Record, stretch: float) -> tuple[np.ndarray, np.ndarray]:
    """Traces (3, _LENGTH) on the grid, and their onsets (2,) in network samples."""
    taken = fft.next_fast_len(round(_LENGTH / band.DECIMATION / stretch))
    stretch = _LENGTH / band.DECIMATION / taken
    first = round(record.onset[P] - _LEAD / stretch)
    part = cut(record.traces[None], np.array([first]), taken)[0].astype(np.float32)
    time = np.arange(taken) + first
    end = min(taken + first, record.traces.shape[-1])
    part *= np.interp(time, record.onset[P] - _FADE, [0, 1]) * np.interp(
        time, [(end + record.onset[S]) / 2, end], [1, 0]
    )
    return signal.resample(part, _LENGTH, axis=-1), (record.onset - first) * stretch


def make_real_event(rng: np.random.Generator, records: Sequence[Record]) -> Signal:
    """A gather of records that are stretched to about the same S minus P."""
    lags = np.array([record.lag for record in records])
    wanted = np.clip(rng.choice(lags) * log_uniform(rng, *_STRETCH), 25, LENGTH / 2)
    stretches = wanted / lags
    fitting = np.flatnonzero((stretches > _STRETCH[0]) & (stretches < _STRETCH[1]))
    chosen = rng.choice(fitting if len(fitting) else len(lags), RECEIVERS)
    parts = [_stretched(records[i], np.clip(stretches[i] * rng.uniform(0.8, 1.25), *_STRETCH)) for i in chosen]
    traces, onset = np.stack([part[0] for part in parts]), np.stack([part[1] for part in parts], axis=1)
    if rng.random() < 0.5:
        ringing = fft.irfft(soil(rng, log_uniform(rng, 0.02, 0.12)))[..., : LENGTH // 4]
        traces = signal.fftconvolve(traces, ringing, axes=-1)[..., :_LENGTH]
    traces = turn_tools(band_pass(traces, rng), rng.uniform(0, 2 * np.pi, RECEIVERS))
    traces *= (rng.choice([-1, 1], (RECEIVERS, 3, 1)) * rng.lognormal(0, 0.2, (RECEIVERS, 3, 1))).astype(np.float32)
    after = np.stack([cut(traces, at.astype(int), 40) for at in onset])
    peak = np.abs(after).max(axis=-1)
    gain = (rng.lognormal(0, 0.5, RECEIVERS) / (peak.max(axis=(0, 2)) + 1e-9)).astype(np.float32)[:, None]
    # Analysts are less sure of an S wave than a simulation is.
    blur = label_blur(after[P] * gain[..., None]), max(label_blur(after[S] * gain[..., None]), 1.3)
    start = np.zeros((1, RECEIVERS), int)
    return Signal(start, (traces * gain[..., None])[None], onset, peak * gain, True, blur, (4, 1500))


def quiet_parts(records: Sequence[Record]) -> list[np.ndarray]:
    """The noise (3, samples) ahead of each record's P, where it is long enough and holds nothing like an event."""
    ahead = (record.traces[:, _SETTLED : max(round(record.onset[P]) - _LEAD, 0)] for record in records)
    return [part.astype(np.float32) for part in ahead if part.shape[-1] >= _LEAST_NOISE and np.abs(part).max() < 8]


def make_real_noise(rng: np.random.Generator, quiet: Sequence[np.ndarray]) -> np.ndarray:
    """Background (receivers, 3, NOISE_LENGTH) at unit level, from `quiet_parts`."""
    taken = fft.next_fast_len(round(NOISE_LENGTH / log_uniform(rng, 0.8, 3)))
    chosen = [quiet[i] for i in rng.integers(len(quiet), size=RECEIVERS)]
    mirrored = np.stack([np.pad(part, ((0, 0), (0, taken)), "reflect")[:, -taken:] for part in chosen])
    traces = signal.resample(mirrored, NOISE_LENGTH, axis=-1).astype(np.float32)
    traces = np.where(traces.any(axis=-1, keepdims=True), traces, traces[:, 2:, ::-1])  # stations with only a vertical
    return traces / (1.25 * np.abs(traces).mean(axis=-1, keepdims=True) + 1e-9)
