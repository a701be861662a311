"""The noise of a surface array, piece by piece: each channel's own, mains hum, pumps and passing vehicles.

Levels are relative to `SurfacePlan.noise_m_s`, and pieces have shape (channels, PIECE).
"""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from calibration.synthetics.surface_sites import SurfacePlan

PIECE = 2048  # samples
_HIGHEST = 0.42  # of the sample rate: what a digitizer's anti-alias filter passes
_RESPONSE_POINTS = 2048  # frequencies, over which a filter's power is averaged
_LOW_BOOST = (0.0, 4.0)  # of a channel's own noise below the band, over its white part
_HUM_SCATTER = 1.0  # of the logarithm of its level, between receivers
_HUM_HARMONICS = {1: 1.0, 3: 0.3}  # the amplitude of each

# Surface waves
_PUMP_BANDS = ((0.6, 1.2), (1.2, 2.0), (2.0, 3.5))  # in lower corners of the site's band
_PUMP_SPEEDS_M_S = (800.0, 600.0, 450.0)  # in each of those
_PUMP_REFERENCE_M = 500.0
_SOIL_Q = 60.0
_NEAREST_M = 30.0  # to a source, within which amplitudes grow no further
_VEHICLE_BAND = (0.8, 3.5)  # in lower corners of the site's band
_VEHICLE_LEVEL = 15.0  # at `_NEAREST_M`
_VEHICLE_SPEED_M_S = 20.0
_VEHICLE_WAVE_SPEED_M_S = 400.0
_VEHICLE_RANGE_M = 600.0  # at which its waves have died away


def band_pass(band_hz: tuple[float, float], rate_hz: float) -> np.ndarray:
    """The sections of a second-order Butterworth filter, with its corners kept below the anti-alias filter's."""
    high_hz = min(band_hz[1], _HIGHEST * rate_hz)
    return signal.butter(2, [min(band_hz[0], high_hz / 2), high_hz], "bandpass", fs=rate_hz, output="sos")


def _response(sections: np.ndarray) -> np.ndarray:
    return signal.sosfreqz(sections, _RESPONSE_POINTS)[1]


def _band_limited(plan: SurfacePlan, corners: tuple[float, float], rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Consecutive pieces (PIECE,) of noise of unit variance, between two multiples of the band's lower corner."""
    low_hz = plan.band_hz[0]
    sections = band_pass((corners[0] * low_hz, corners[1] * low_hz), plan.rate_hz)
    scale = np.mean(np.abs(_response(sections)) ** 2) ** -0.5
    state = np.zeros((len(sections), 2))
    while True:
        piece, state = signal.sosfilt(sections, rng.standard_normal(PIECE), zi=state)
        yield (scale * piece).astype(np.float32)


def _at_least(pieces: Iterator[np.ndarray], samples: int) -> np.ndarray:
    return np.concatenate(list(itertools.islice(pieces, samples // PIECE + 1)))


def _own_noise(plan: SurfacePlan, receiver: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Independent between channels, with a level and a spectral slope for each receiver."""
    level = rng.lognormal(0, plan.noise_scatter, plan.receivers)[receiver, None]
    boost = rng.uniform(*_LOW_BOOST, plan.receivers)[receiver, None].astype(np.float32)
    low_pass = signal.butter(1, plan.band_hz[0], fs=plan.rate_hz, output="sos").astype(np.float32)
    weight = np.abs(_response(band_pass(plan.band_hz, plan.rate_hz))) ** 2
    low = _response(low_pass)
    power = weight.mean() + 2 * boost * np.mean(weight * low.real) + boost**2 * np.mean(weight * np.abs(low) ** 2)
    gain = (level / np.sqrt(power)).astype(np.float32)
    state = np.zeros((1, len(receiver), 2), np.float32)
    while True:
        white = rng.standard_normal((len(receiver), PIECE), np.float32)
        piece, state = signal.sosfilt(low_pass, white, zi=state)
        piece *= boost
        piece += white
        piece *= gain
        yield piece


def _hum(plan: SurfacePlan, receiver: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """With a level for each receiver, and a phase for each channel."""
    orders = [order for order in _HUM_HARMONICS if order * plan.mains_hz < _HIGHEST * plan.rate_hz]
    level = plan.hum * rng.lognormal(0, _HUM_SCATTER, plan.receivers)[receiver, None]
    amplitude = np.sqrt(2) * level * np.array([_HUM_HARMONICS[order] for order in orders])
    phase = rng.uniform(0, 2 * np.pi, amplitude.shape)
    weights = np.hstack([amplitude * np.cos(phase), amplitude * np.sin(phase)]).astype(np.float32)
    for first in itertools.count(0, PIECE):
        angle = 2 * np.pi * plan.mains_hz / plan.rate_hz * np.outer(orders, first + np.arange(PIECE))
        yield weights @ np.vstack([np.cos(angle), np.sin(angle)]).astype(np.float32)


def _pump_waves(plan: SurfacePlan, map_m: np.ndarray, band: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Surface waves from the wellhead in one of `_PUMP_BANDS`, with cylindrical spreading and attenuation."""
    speed_m_s = _PUMP_SPEEDS_M_S[band]
    middle_hz = plan.band_hz[0] * np.sqrt(np.prod(_PUMP_BANDS[band]))
    distance_m = np.maximum(np.linalg.norm(map_m, axis=1), _NEAREST_M)
    attenuation = np.exp(-np.pi * middle_hz * (distance_m - _PUMP_REFERENCE_M) / (_SOIL_Q * speed_m_s))
    gain = plan.pumps * attenuation * np.sqrt(_PUMP_REFERENCE_M / distance_m / len(_PUMP_BANDS))
    delay = np.rint(distance_m / speed_m_s * plan.rate_hz).astype(int)

    source = _band_limited(plan, _PUMP_BANDS[band], rng)
    history = _at_least(source, delay.max())
    for latest in source:
        series = np.append(history, latest)
        piece = sliding_window_view(series, PIECE)[len(history) - delay]
        piece *= gain[:, None].astype(np.float32)
        yield piece
        history = series[PIECE:]


def steady_noise(plan: SurfacePlan, map_m: np.ndarray, receiver: np.ndarray, seed: int) -> Iterator[np.ndarray]:
    """Consecutive pieces of all but the vehicles, without end.

    Args:
        plan: gives the levels, the rate and the band.
        map_m: east and north of each channel (channels, 2).
        receiver: the index of each channel's receiver.
        seed: of all that is random.
    """
    rngs = (np.random.default_rng([seed, 1, part]) for part in itertools.count())
    own = _own_noise(plan, receiver, next(rngs))
    others = [_hum(plan, receiver, next(rngs))]
    if plan.pumps:
        others += [_pump_waves(plan, map_m, band, next(rngs)) for band in range(len(_PUMP_BANDS))]
    for piece in own:
        for other in others:
            piece += next(other)
        yield piece


class Traffic:
    """Vehicles that cross the array on one straight road, at random times."""

    def __init__(self, plan: SurfacePlan, map_m: np.ndarray, seed: int) -> None:
        """The arguments are as for `steady_noise`."""
        self._plan = plan
        self._rng = np.random.default_rng([seed, 2])
        azimuth = self._rng.uniform(0, 2 * np.pi)
        road_offset_m = self._rng.uniform(-0.3, 0.3) * plan.aperture_m
        self._along_m = map_m @ [np.sin(azimuth), np.cos(azimuth)]
        self._across_m = map_m @ [np.cos(azimuth), -np.sin(azimuth)] - road_offset_m
        self._half_road_m = np.abs(self._along_m).max() + _VEHICLE_RANGE_M
        self._crossing = round(2 * self._half_road_m / _VEHICLE_SPEED_M_S * plan.rate_hz)  # samples
        self._vehicles: list[tuple[int, int, np.ndarray]] = []  # the sample of its start, its direction, its signal
        self._next_start = self._wait() - self._crossing

    def add_to(self, piece: np.ndarray, first: int) -> None:
        """Add their waves to the piece that begins at a sample. Pieces must come in order."""
        while self._next_start < first + PIECE:
            series = _at_least(_band_limited(self._plan, _VEHICLE_BAND, self._rng), self._crossing)
            self._vehicles.append((round(self._next_start), self._rng.choice([-1, 1]), series))
            self._next_start += self._wait()
        self._vehicles = [vehicle for vehicle in self._vehicles if vehicle[0] + self._crossing > first]
        for start, direction, series in self._vehicles:
            self._add_vehicle(piece, first - start + np.arange(PIECE), direction, series)

    def _wait(self) -> float:
        """Samples from one vehicle to the next."""
        per_sample = self._plan.vehicles_per_hour / 3600 / self._plan.rate_hz
        return self._rng.exponential(1 / per_sample) if per_sample else np.inf

    def _add_vehicle(self, piece: np.ndarray, elapsed: np.ndarray, direction: int, series: np.ndarray) -> None:
        rate_hz = self._plan.rate_hz
        vehicle_m = direction * (_VEHICLE_SPEED_M_S * elapsed / rate_hz - self._half_road_m)
        nearest_m = np.clip(self._along_m, vehicle_m.min(), vehicle_m.max())
        near = np.hypot(self._along_m - nearest_m, self._across_m) < _VEHICLE_RANGE_M
        distance_m = np.hypot(self._along_m[near, None] - vehicle_m, self._across_m[near, None])
        fade = np.maximum(1 - distance_m / _VEHICLE_RANGE_M, 0) ** 2
        gain = _VEHICLE_LEVEL * fade * np.sqrt(_NEAREST_M / np.maximum(distance_m, _NEAREST_M))
        emitted = elapsed - distance_m / _VEHICLE_WAVE_SPEED_M_S * rate_hz
        piece[near] += gain * np.interp(emitted, np.arange(len(series)), series)
