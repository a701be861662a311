"""Real earthquakes at single stations, made into training parts.

One record is stretched over many time scales, turned and filtered anew each time, and put beside others with a
like the S-P time. So a few dozen records teach real onsets and coda to a network that looks across receivers too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, signal

from calibration.synthetics.draws import Chance, LogUniform, Uniform
from calibration.synthetics.instruments import turn_tools
from calibration.synthetics.wavetrains import LENGTH
from edge.processing.waveforms.traces import cut
from edge.site import band
from edge.site.velocity import P, S
from export.training.components import NOISE_LENGTH, Signal, at_unit_level, band_pass, label_blur
from export.training.kinds import RECEIVERS, soil

STRETCH = LogUniform(0.55, 4.5)  # of the time axis of a whole gather
_OWN_STRETCH = Uniform(0.8, 1.25)  # of each record in it
_NOISE_STRETCH = LogUniform(0.8, 3)
_MIN_S_MINUS_P = 25  # network samples
_ON_SOIL = Chance(0.5)
_SOIL_CENTRE = LogUniform(0.02, 0.12)
_CHANNEL_SCATTER = 0.2  # of the gains, between a receiver's components
_RECEIVER_SCATTER = 0.5  # of the gains, between receivers
_PEAK_SNR = LogUniform(4, 1500)
_FIRST_CYCLES = 40  # network samples after an onset
_LEAST_S_BLUR = 1.3  # analysts are less sure of an S wave than a simulation is
_QUIET = 8  # times the noise
_FAINTEST = 1e-9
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
        """The S-P time."""
        return float(self.onset[S] - self.onset[P])


def stretched(record: Record, stretch: float) -> tuple[np.ndarray, np.ndarray]:
    """Traces (3, _LENGTH) on the grid, and their onsets (2,) in network samples."""
    taken = fft.next_fast_len(round(_LENGTH / band.DECIMATION / stretch))
    stretch = _LENGTH / band.DECIMATION / taken
    first = round(record.onset[P] - _LEAD / stretch)
    part = cut(record.traces[None], np.array([first]), taken)[0].astype(np.float32)
    time = np.arange(taken) + first
    end = min(taken + first, record.traces.shape[-1])
    fade_in = np.interp(time, record.onset[P] - _FADE, [0, 1])
    fade_out = np.interp(time, [(end + record.onset[S]) / 2, end], [1, 0])
    part *= fade_in * fade_out
    return signal.resample(part, _LENGTH, axis=-1), (record.onset - first) * stretch


def _gather(records: Sequence[Record], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Traces (receivers, 3, _LENGTH) that are stretched to about the same S-P time, and their onsets."""
    lags = np.array([record.lag for record in records])
    wanted = np.clip(rng.choice(lags) * STRETCH(rng), _MIN_S_MINUS_P, LENGTH / 2)
    stretches = wanted / lags
    fitting = np.flatnonzero((stretches > STRETCH.low) & (stretches < STRETCH.high))
    traces = []
    onsets = []
    for chosen in rng.choice(fitting if len(fitting) else len(lags), RECEIVERS):
        stretch = np.clip(stretches[chosen] * _OWN_STRETCH(rng), STRETCH.low, STRETCH.high)
        its_traces, its_onsets = stretched(records[chosen], stretch)
        traces.append(its_traces)
        onsets.append(its_onsets)
    return np.stack(traces), np.stack(onsets, axis=1)


def make_real_event(rng: np.random.Generator, records: Sequence[Record]) -> Signal:
    """A gather of records, each with a soil, an azimuth and gains of its own."""
    traces, onset = _gather(records, rng)
    if _ON_SOIL(rng):
        ringing = fft.irfft(soil(rng, _SOIL_CENTRE(rng)))[..., : LENGTH // 4]
        traces = signal.fftconvolve(traces, ringing, axes=-1)[..., :_LENGTH]
    traces = turn_tools(band_pass(traces, rng), rng.uniform(0, 2 * np.pi, RECEIVERS))
    polarity = rng.choice([-1, 1], (RECEIVERS, 3, 1))
    traces *= (polarity * rng.lognormal(0, _CHANNEL_SCATTER, polarity.shape)).astype(np.float32)

    first_cycles = np.stack([cut(traces, at.astype(int), _FIRST_CYCLES) for at in onset])
    peak = np.abs(first_cycles).max(axis=-1)
    level = rng.lognormal(0, _RECEIVER_SCATTER, RECEIVERS)
    gain = (level / (peak.max(axis=(0, 2)) + _FAINTEST)).astype(np.float32)[:, None]
    first_cycles = first_cycles * gain[..., None]
    return Signal(
        start=np.zeros((1, RECEIVERS), int),
        traces=(traces * gain[..., None])[None],
        onset=onset,
        peak=peak * gain,
        scattered=True,
        blur=(label_blur(first_cycles[P]), max(label_blur(first_cycles[S]), _LEAST_S_BLUR)),
        peak_snr=_PEAK_SNR,
    )


def quiet_parts(records: Sequence[Record]) -> list[np.ndarray]:
    """The noise (3, samples) ahead of each record's P, where it is long enough and holds nothing like an event."""
    ahead = (record.traces[:, _SETTLED : max(round(record.onset[P]) - _LEAD, 0)] for record in records)
    return [part.astype(np.float32) for part in ahead if part.shape[-1] >= _LEAST_NOISE and np.abs(part).max() < _QUIET]


def make_real_noise(rng: np.random.Generator, quiet: Sequence[np.ndarray]) -> np.ndarray:
    """Background (receivers, 3, NOISE_LENGTH) at unit level, from `quiet_parts`."""
    taken = fft.next_fast_len(round(NOISE_LENGTH / _NOISE_STRETCH(rng)))
    chosen = [quiet[i] for i in rng.integers(len(quiet), size=RECEIVERS)]
    mirrored = np.stack([np.pad(part, ((0, 0), (0, taken)), "reflect")[:, -taken:] for part in chosen])
    traces = signal.resample(mirrored, NOISE_LENGTH, axis=-1).astype(np.float32)
    traces = np.where(traces.any(axis=-1, keepdims=True), traces, traces[:, 2:, ::-1])  # stations with only a vertical
    return at_unit_level(traces)
