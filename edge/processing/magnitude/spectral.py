"""Seismic moment, from the plateau of Brune's (1970) fit to the displacement spectrum."""

from dataclasses import dataclass

import numpy as np
from numpy import fft

from edge.numerics import TINY, TINY_POWER, fast_length, median, medians, spectra_of
from edge.processing.magnitude.source import RADIATION, brune_corner_hz, moment_n_m
from edge.processing.waveforms.ground import high_pass
from edge.site.channel_table import VERTICAL
from edge.site.site import Site
from edge.site.velocity import P

PRE_ONSET = 12  # grid samples of window before the onset
MIN_CYCLES = 1.5  # in a window, of the lowest frequency that is measured in it
_BANDS = 14  # of equal width on a log scale, in which a spectrum is averaged
_MIN_SNR = 2.0  # in power
_MIN_BANDS = 3  # that must stand above the noise
_MAX_ATTENUATION = 3.0  # nepers; where attenuation has taken more, an error in Q would outweigh the source
_MAX_OVER_MEDIAN = 3.0  # in amplitude; a station that soft ground amplifies more counts as this strong
_BAND_SCATTER = 0.12  # nepers that a band misses even the right model by
_BOUND_BANDWIDTH = 1.5  # times above and below the main frequency of damaged waves, in which they are measured
_MIN_SIGNAL_SHARE = 0.02  # of its windows' power, without which an event would not have been detected
_BOUNDING_STRESS_DROP_PA = 1e7  # few induced events have more, and less would only make the source larger
_BOUNDING_MW = np.arange(-5, 7.0, 0.02)  # the magnitudes among which a lower bound is sought
_RISE = PRE_ONSET - 4  # grid samples in which the taper opens, ahead of the onset
_FALLING_PART = 4  # the taper closes in the last of so many parts of the window
_PADDING = 4  # times the window, so that even the lowest band holds a frequency
_CORNERS = 60  # corner frequencies that are tried
_BELOW_BANDS = 4  # from so many times below the lowest band
_ABOVE_BANDS = 3  # to so many times above the highest
_OVERLAP = 2  # neighbouring bands see partly the same, so that so many count as one
_MIN_OCTAVES = 2  # that are measured, whatever attenuation has taken
_FREE_SURFACE = 2  # the gain in amplitude
_STEEP_COSINE = 0.4  # of a straight ray; slow layers near the surface bend it to within 30 degrees of the vertical
_VERTICAL_SHARE_OF_P = 0.8  # of its power, on such a ray
_MAX_RESTORED = 20  # nepers; this only keeps the numbers finite
_MIN_WEIGHT = 1e-6  # of a receiver, so that the weights never sum to zero
_HORIZONTAL_RAY_S = 1e-9  # gives a ray within one layer some time in it


@dataclass(frozen=True)
class Windows:
    """One phase's ground velocity in m/s after `high_pass` at `low_hz`, and as much from before the event."""

    phase: int
    signal: np.ndarray  # (receivers, 3, samples), zero on channels that are not used
    noise: np.ndarray
    is_usable: np.ndarray  # (receivers,)
    is_measuring: np.ndarray  # (receivers, 3): the components that are used
    rate_hz: float
    low_hz: float
    band_hz: tuple[float, float]  # that may be measured


@dataclass(frozen=True)
class SourceSpectrum:
    """Brune's source spectrum, as fitted to one event."""

    moment_n_m: float
    corner_hz: float
    band_hz: tuple[float, float]  # in which the event stood above the noise
    error: float  # of the moment's natural log, from the fit and from the scatter among the receivers
    highest_level_n_m: float = np.inf  # of the spectrum in that band, with no model

    @property
    def is_corner_resolved(self) -> bool:
        """Whether the corner lies in the band that was measured."""
        return self.band_hz[0] < self.corner_hz < self.band_hz[1]


def _power(windows: np.ndarray, padded: int) -> np.ndarray:
    """Power spectra (receivers, frequencies above zero) of windows (receivers, 3, samples), over all components."""
    length = windows.shape[-1]
    opening = np.arange(length) / _RISE
    closing = _FALLING_PART * np.arange(length)[::-1] / length
    ramp = np.minimum(np.minimum(opening, closing), 1)
    taper = np.sin(np.pi / 2 * ramp) ** 2
    spectra = spectra_of(windows * taper, padded)
    return (spectra.real**2 + spectra.imag**2).sum(axis=1)


def path_t_star_s(site: Site, position_m: np.ndarray, travel_s: np.ndarray, phase: int) -> np.ndarray:
    """For each receiver, the traveltime over Q. Each layer's Q counts by the time that a straight ray spends in it."""
    model = site.model
    thickness_m = model.thickness_between(position_m[2], site.receivers.position_m[:, 2])  # (receivers, layers)
    layer_time_s = thickness_m / model.speed_m_s[phase]
    layer_time_s[:, model.layer_at(position_m[2])] += _HORIZONTAL_RAY_S
    return travel_s * (layer_time_s / model.q[phase]).sum(axis=1) / layer_time_s.sum(axis=1)


def moment_per_plateau(site: Site, position_m: np.ndarray, phase: int) -> np.ndarray:
    """For each receiver, the moment over the plateau of displacement (Aki and Richards 2002, chapter 4).

    In uniform rock it is 4 pi rho v³ r / (R F), for the radiation R and the free surface's gain F. In layers, rho v³
    becomes the root of rho v⁵ at the source times rho v at the receiver. The spreading r is the straight distance.
    """
    model = site.model
    receivers_m = site.receivers.position_m
    source = model.layer_at(position_m[2])
    receiver = model.layer_at(receivers_m[:, 2])
    density = model.density_kg_m3
    speed = model.speed_m_s[phase]
    impedance_term = np.sqrt(density[source] * density[receiver] * speed[source] ** 5 * speed[receiver])
    distance_m = np.linalg.norm(receivers_m - position_m, axis=1)
    free_surface = np.where(site.on_surface, _FREE_SURFACE, 1)
    return 4 * np.pi * impedance_term * distance_m / (RADIATION[phase] * free_surface)


def records_mostly_p(site: Site, position_m: np.ndarray, is_measuring: np.ndarray) -> np.ndarray:
    """Which receivers are verticals at the surface over a source, and so record most of its P and little of its S.

    Args:
        site: gives the receivers.
        position_m: of the source.
        is_measuring: the components (receivers, 3) that are used.
    """
    rays_m = position_m - site.receivers.position_m
    is_over = rays_m[:, 2] > _STEEP_COSINE * np.linalg.norm(rays_m, axis=1)
    return np.asarray(is_over & site.on_surface & ~is_measuring[:, :VERTICAL].any(axis=1))


def _fit_brune(centre_hz: np.ndarray, log_level: np.ndarray) -> tuple[float, float, float]:
    """Fit level = plateau / (1 + (f / corner)²) to the natural log of some bands' levels (Brune 1970).

    Returns the log of the plateau, its error, and the corner frequency.
    """
    corners_hz = np.geomspace(centre_hz[0] / _BELOW_BANDS, _ABOVE_BANDS * centre_hz[-1], _CORNERS)
    # The plateau that each band implies, for each corner. At the right corner they all agree.
    implied = log_level + np.log1p((centre_hz / corners_hz[:, None]) ** 2)
    plateau = implied.mean(axis=1)
    misfit = implied.var(axis=1)
    best = int(misfit.argmin())
    independent_bands = len(centre_hz) / _OVERLAP
    band_variance = misfit[best] + _BAND_SCATTER**2
    likelihood = np.exp(-independent_bands / 2 * (misfit - misfit[best]) / band_variance)
    error = np.sqrt(np.average((plateau - plateau[best]) ** 2, weights=likelihood))
    return float(plateau[best]), float(error), float(corners_hz[best])


@dataclass(frozen=True)
class _Spectra:
    """The power spectra of the usable receivers. Arrays have shape (receivers, frequencies)."""

    frequency_hz: np.ndarray
    signal: np.ndarray  # power, as recorded
    noise: np.ndarray
    to_moment: np.ndarray  # from power to the square of the source's moment spectrum
    t_star_s: float

    @classmethod
    def of(cls, site: Site, position_m: np.ndarray, travel_s: np.ndarray, windows: Windows) -> "_Spectra":
        is_usable = windows.is_usable
        padded = fast_length(_PADDING * windows.signal.shape[-1])
        frequency_hz = fft.rfftfreq(padded, 1 / windows.rate_hz)[1:]
        per_plateau = moment_per_plateau(site, position_m, windows.phase)[is_usable, None]
        t_star_s = path_t_star_s(site, position_m, travel_s, windows.phase)[is_usable, None]

        filter_gain = np.abs(high_pass(frequency_hz, windows.low_hz))
        # Over the rate, a discrete transform becomes the continuous one; over 2 pi f, velocity becomes displacement.
        to_displacement = 1 / (2 * np.pi * frequency_hz * windows.rate_hz * filter_gain)
        unattenuated = np.exp(np.minimum(np.pi * frequency_hz * t_star_s, _MAX_RESTORED))
        # A receiver that lacks a component is taken to miss a third of the power with it, unless P comes from below.
        is_whole = records_mostly_p(site, position_m, windows.is_measuring) & (windows.phase == P)
        recorded_share = np.where(is_whole, _VERTICAL_SHARE_OF_P, windows.is_measuring.mean(axis=1))
        amplitude_to_moment = per_plateau * to_displacement * unattenuated
        to_moment = amplitude_to_moment**2 / recorded_share[is_usable, None]
        signal = _power(windows.signal[is_usable].astype(float), padded)
        noise = _power(windows.noise[is_usable].astype(float), padded)
        return cls(frequency_hz, signal, noise, to_moment, float(median(t_star_s)))


def smallest_source(
    site: Site,
    position_m: np.ndarray,
    travel_s: np.ndarray,
    windows: Windows,
    centre_hz: float,
    distance_share: float = 1.0,
) -> SourceSpectrum:
    """The smallest source that could have radiated the energy that clipped or gapped windows still hold.

    Clipping and gaps take energy from the main frequency and spread it over all others, so only that one is used.
    The trial sources have Brune's corner frequency for the speed of the windows' phase (Hanks and Wyss 1972).

    Args:
        site: gives the rock and the receivers.
        position_m: of the event.
        travel_s: of the windows' phase, to each receiver.
        windows: the ground's velocity during that phase, and before the event.
        centre_hz: the waves' main frequency.
        distance_share: the source may lie nearer than `position_m`, at so small a share of its distance.
    """
    spectra = _Spectra.of(site, position_m, distance_share * travel_s, windows)
    low_hz = centre_hz / _BOUND_BANDWIDTH
    high_hz = centre_hz * _BOUND_BANDWIDTH
    is_in_band = (spectra.frequency_hz >= low_hz) & (spectra.frequency_hz <= high_hz)
    frequency_hz = spectra.frequency_hz[is_in_band]
    weights = (
        distance_share**2 * spectra.to_moment[:, is_in_band] * frequency_hz**2
    )  # to the source's power in velocity
    signal = (spectra.signal[:, is_in_band] * weights).sum(axis=1)
    noise = (spectra.noise[:, is_in_band] * weights).sum(axis=1)
    observed_power = median(np.maximum(signal - noise, _MIN_SIGNAL_SHARE * signal))  # on the typical receiver

    source_layer = site.model.layer_at(position_m[2])
    speed_m_s = site.model.speed_m_s[windows.phase, source_layer]
    for mw in _BOUNDING_MW:
        corner_hz = brune_corner_hz(mw, speed_m_s, _BOUNDING_STRESS_DROP_PA)
        radiated = moment_n_m(mw) * frequency_hz / (1 + (frequency_hz / corner_hz) ** 2)
        if np.square(radiated).sum() >= observed_power:
            break
    return SourceSpectrum(moment_n_m(mw), corner_hz, (low_hz, high_hz), error=0.0)


def _bands(frequency_hz: np.ndarray, lowest_hz: float, highest_hz: float) -> np.ndarray:
    """Weights (bands, frequencies) that average a spectrum in bands of equal width on a log scale."""
    edges_hz = np.geomspace(lowest_hz, highest_hz, _BANDS + 1)
    is_member = (frequency_hz >= edges_hz[:-1, None]) & (frequency_hz < edges_hz[1:, None])
    is_member = is_member[is_member.any(axis=1)]
    return is_member / is_member.sum(axis=1, keepdims=True)


def fit_source_spectrum(
    site: Site, position_m: np.ndarray, travel_s: np.ndarray, windows: Windows
) -> SourceSpectrum | None:
    """The source's spectrum, averaged over the receivers. None if too little of it clears the noise.

    Args:
        site: gives the rock and the receivers.
        position_m: of the event.
        travel_s: of the windows' phase, to each receiver.
        windows: the ground's velocity during that phase, and before the event.
    """
    spectra = _Spectra.of(site, position_m, travel_s, windows)
    lowest_hz = windows.band_hz[0]
    attenuated_hz = _MAX_ATTENUATION / (np.pi * spectra.t_star_s + TINY)
    highest_hz = min(windows.band_hz[1], max(attenuated_hz, 2**_MIN_OCTAVES * lowest_hz))
    if highest_hz <= lowest_hz:
        return None
    bands = _bands(spectra.frequency_hz, lowest_hz, highest_hz)
    signal = (spectra.signal * spectra.to_moment) @ bands.T  # (receivers, bands)
    noise = (spectra.noise * spectra.to_moment) @ bands.T

    # A receiver that is noisier or far stronger than most counts for less, so that it cannot set the magnitude.
    noise_power = spectra.noise.sum(axis=1)
    weight = np.minimum(median(noise_power) / (noise_power + TINY_POWER), 1) + _MIN_WEIGHT
    max_power = _MAX_OVER_MEDIAN**2 * medians(signal.T)
    limiting = np.minimum(max_power / (signal + TINY_POWER), 1)
    mean_signal = np.average(signal * limiting, axis=0, weights=weight)
    mean_noise = np.average(noise * limiting, axis=0, weights=weight)
    is_above_noise = mean_signal > _MIN_SNR * mean_noise
    if is_above_noise.sum() < _MIN_BANDS:
        return None

    centre_hz = (bands @ spectra.frequency_hz)[is_above_noise]
    log_level = np.log(mean_signal[is_above_noise] - mean_noise[is_above_noise]) / 2
    log_plateau, fit_error, corner_hz = _fit_brune(centre_hz, log_level)
    by_receiver = np.log(signal[:, is_above_noise] + TINY_POWER).mean(axis=1) / 2
    scatter_error = by_receiver.std() / np.sqrt(len(by_receiver))
    error = np.hypot(fit_error, scatter_error)
    highest_level_n_m = float(np.exp(log_level.max()))
    measured_band_hz = (centre_hz[0], centre_hz[-1])
    return SourceSpectrum(float(np.exp(log_plateau)), corner_hz, measured_band_hz, float(error), highest_level_n_m)
