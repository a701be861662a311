"""Seismic moment, from the plateau of Brune's (1970) fit to the displacement spectrum."""

from dataclasses import dataclass

import numpy as np
from numpy import fft

from edge.numerics import TINY, TINY_POWER, fast_length, median, medians, spectra_of
from edge.processing.magnitude.source import RADIATION, brune_corner_hz, moment_n_m
from edge.processing.waveforms.ground import high_pass
from edge.site.site import Site

LEAD = 12  # grid samples of window before the onset
LEAST_CYCLES = 1.5  # in a window, of the lowest frequency that is measured in it
_BANDS = 14
_LEAST_SNR = 2.0  # in power
_LEAST_BANDS = 3
_MOST_LOSS = 3.0  # nepers; where attenuation has taken more, an error in Q would outweigh the source
_MOST_OVER_MEDIAN = 3.0  # in amplitude; a station that soft ground makes louder counts as this loud
_BAND_SCATTER = 0.12  # nepers that a band misses even the right model by
_BELIEVED = 1.5  # times above and below the frequency that clips
_LEAST_SIGNAL_SHARE = 0.02  # of its windows' power, without which an event would not have been detected
_BOUNDING_STRESS_DROP_PA = 1e7  # few induced events have more, and less would only make the source larger
_BOUNDING_MW = np.arange(-5, 7.0, 0.02)  # the sizes that a bound is sought among
_RISE = LEAD - 4  # grid samples in which the taper opens, ahead of the onset
_FALLING_PART = 4  # the taper closes in the last of so many parts of the window
_PADDING = 4  # times the window, so that even the lowest band holds a frequency
_CORNERS, _BELOW_BANDS, _ABOVE_BANDS = 60, 4, 3  # so many corners are tried, up to so many times outside the bands
_OVERLAP = 2  # neighbouring bands see partly the same, so that so many count as one
_FEWEST_OCTAVES = 2  # that are measured, whatever attenuation has taken
_FREE_SURFACE = 2  # the gain in amplitude
_MOST_RESTORED = 20  # nepers; this only keeps the numbers finite
_LEAST_WEIGHT = 1e-6
_LEVEL_RAY_S = 1e-9  # gives a ray within one layer some time in it


@dataclass(frozen=True)
class Windows:
    """One phase's ground velocity in m/s after `high_pass` at `low_hz`, and as much from before the event."""

    phase: int
    loud: np.ndarray  # (receivers, 3, samples), zero on channels that are not used
    quiet: np.ndarray
    usable: np.ndarray  # (receivers,)
    channels: np.ndarray  # (receivers,): how many of each are used
    rate_hz: float
    low_hz: float
    band_hz: tuple[float, float]  # that may be measured


@dataclass(frozen=True)
class Plateau:
    """A fitted spectrum."""

    moment_n_m: float
    corner_hz: float
    band_hz: tuple[float, float]  # in which the event stood clear of the noise
    error: float  # of the moment's natural log, from the fit and from the scatter among the receivers

    @property
    def resolved(self) -> bool:
        """Whether the corner lies in the band that was measured."""
        return self.band_hz[0] < self.corner_hz < self.band_hz[1]


def _power(windows: np.ndarray, padded: int) -> np.ndarray:
    """Power spectra (receivers, frequencies above zero) of windows (receivers, 3, samples), over all components."""
    length = windows.shape[-1]
    opening = np.arange(length) / _RISE
    closing = _FALLING_PART * np.arange(length)[::-1] / length
    openness = np.minimum(np.minimum(opening, closing), 1)
    taper = np.sin(np.pi / 2 * openness) ** 2
    spectra = spectra_of(windows * taper, padded)
    return (spectra.real**2 + spectra.imag**2).sum(axis=1)


def _t_star_s(site: Site, position_m: np.ndarray, travel_s: np.ndarray, phase: int) -> np.ndarray:
    """For each receiver, the traveltime over Q. Each layer's Q counts by the time that a straight ray spends in it."""
    model = site.model
    thickness_m = model.thickness_between(position_m[2], site.receivers.position_m[:, 2])  # (receivers, layers)
    seconds = thickness_m / model.speed_m_s[phase]
    seconds[:, model.layer_at(position_m[2])] += _LEVEL_RAY_S
    return travel_s * (seconds / model.q[phase]).sum(axis=1) / seconds.sum(axis=1)


def _moment_per_plateau(site: Site, position_m: np.ndarray, phase: int) -> np.ndarray:
    """For each receiver, the moment over the plateau of displacement (Aki and Richards 2002, chapter 4).

    In uniform rock it is 4 pi rho v³ r / (R F), for the radiation R and the free surface's gain F. In layers, rho v³
    becomes the root of rho v⁵ at the source times rho v at the receiver. The spreading r is the straight distance.
    """
    model, places_m = site.model, site.receivers.position_m
    source, receiver = model.layer_at(position_m[2]), model.layer_at(places_m[:, 2])
    density, speed = model.density_kg_m3, model.speed_m_s[phase]
    rock = np.sqrt(density[source] * density[receiver] * speed[source] ** 5 * speed[receiver])
    distance_m = np.linalg.norm(places_m - position_m, axis=1)
    free_surface = np.where(site.on_surface, _FREE_SURFACE, 1)
    return 4 * np.pi * rock * distance_m / (RADIATION[phase] * free_surface)


def _fit_brune(centre_hz: np.ndarray, log_level: np.ndarray) -> tuple[float, float, float]:
    """Fit level = plateau / (1 + (f / corner)²) to the natural log of some bands' levels (Brune 1970).

    Returns the log of the plateau, its error, and the corner frequency.
    """
    corners_hz = np.geomspace(centre_hz[0] / _BELOW_BANDS, _ABOVE_BANDS * centre_hz[-1], _CORNERS)
    # The plateau that each band implies, for each corner. At the right corner they all agree.
    implied = log_level + np.log1p((centre_hz / corners_hz[:, None]) ** 2)
    plateau, misfit = implied.mean(axis=1), implied.var(axis=1)
    best = int(misfit.argmin())
    independent = len(centre_hz) / _OVERLAP
    likelihood = np.exp(-independent / 2 * (misfit - misfit[best]) / (misfit[best] + _BAND_SCATTER**2))
    error = np.sqrt(np.average((plateau - plateau[best]) ** 2, weights=likelihood))
    return float(plateau[best]), float(error), float(corners_hz[best])


@dataclass(frozen=True)
class _Spectra:
    """Of the usable receivers: arrays of shape (receivers, frequencies)."""

    frequency_hz: np.ndarray
    loud: np.ndarray  # power, as recorded
    quiet: np.ndarray
    to_moment: np.ndarray  # from power to the square of the source's moment spectrum
    t_star_s: float

    @classmethod
    def of(cls, site: Site, position_m: np.ndarray, travel_s: np.ndarray, windows: Windows) -> "_Spectra":
        usable = windows.usable
        padded = fast_length(_PADDING * windows.loud.shape[-1])
        frequency_hz = fft.rfftfreq(padded, 1 / windows.rate_hz)[1:]
        per_plateau = _moment_per_plateau(site, position_m, windows.phase)[usable, None]
        t_star_s = _t_star_s(site, position_m, travel_s, windows.phase)[usable, None]

        filter_gain = np.abs(high_pass(frequency_hz, windows.low_hz))
        # Over the rate, a discrete transform becomes the continuous one; over 2 pi f, velocity becomes displacement.
        to_displacement = 1 / (2 * np.pi * frequency_hz * windows.rate_hz * filter_gain)
        unattenuated = np.exp(np.minimum(np.pi * frequency_hz * t_star_s, _MOST_RESTORED))
        # A receiver that lacks a component is taken to miss a third of the power with it.
        to_moment = (per_plateau * to_displacement * unattenuated) ** 2 * 3 / windows.channels[usable, None]
        loud = _power(windows.loud[usable].astype(float), padded)
        quiet = _power(windows.quiet[usable].astype(float), padded)
        return cls(frequency_hz, loud, quiet, to_moment, float(median(t_star_s)))


def least_plateau(
    site: Site,
    position_m: np.ndarray,
    travel_s: np.ndarray,
    windows: Windows,
    centre_hz: float,
    distance_share: float = 1.0,
) -> Plateau:
    """The smallest source that could have sent as much as damaged windows still hold.

    Clipping and gaps take energy from the main frequency and strew it over all others, so only that one is believed.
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
    band_hz = centre_hz / _BELIEVED, centre_hz * _BELIEVED
    within = (spectra.frequency_hz >= band_hz[0]) & (spectra.frequency_hz <= band_hz[1])
    frequency_hz = spectra.frequency_hz[within]
    weights = distance_share**2 * spectra.to_moment[:, within] * frequency_hz**2  # to the source's power in velocity
    loud, quiet = ((power[:, within] * weights).sum(axis=1) for power in (spectra.loud, spectra.quiet))
    seen = median(np.maximum(loud - quiet, _LEAST_SIGNAL_SHARE * loud))  # on the typical receiver
    speed_m_s = site.model.speed_m_s[windows.phase, site.model.layer_at(position_m[2])]
    for mw in _BOUNDING_MW:
        corner_hz = brune_corner_hz(mw, speed_m_s, _BOUNDING_STRESS_DROP_PA)
        sent = moment_n_m(mw) * frequency_hz / (1 + (frequency_hz / corner_hz) ** 2)
        if np.square(sent).sum() >= seen:
            break
    return Plateau(moment_n_m(mw), corner_hz, band_hz, 0.0)


def _bands(frequency_hz: np.ndarray, lowest_hz: float, highest_hz: float) -> np.ndarray:
    """Weights (bands, frequencies) that average a spectrum in bands of equal width on a log scale."""
    edges_hz = np.geomspace(lowest_hz, highest_hz, _BANDS + 1)
    members = (frequency_hz >= edges_hz[:-1, None]) & (frequency_hz < edges_hz[1:, None])
    members = members[members.any(axis=1)]
    return members / members.sum(axis=1, keepdims=True)


def fit_plateau(site: Site, position_m: np.ndarray, travel_s: np.ndarray, windows: Windows) -> Plateau | None:
    """The source's spectrum, averaged over the receivers. None if too little of it clears the noise.

    Args:
        site: gives the rock and the receivers.
        position_m: of the event.
        travel_s: of the windows' phase, to each receiver.
        windows: the ground's velocity during that phase, and before the event.
    """
    spectra = _Spectra.of(site, position_m, travel_s, windows)
    lowest_hz = windows.band_hz[0]
    attenuated_hz = _MOST_LOSS / (np.pi * spectra.t_star_s + TINY)
    highest_hz = min(windows.band_hz[1], max(attenuated_hz, 2**_FEWEST_OCTAVES * lowest_hz))
    if highest_hz <= lowest_hz:
        return None
    bands = _bands(spectra.frequency_hz, lowest_hz, highest_hz)
    loud = (spectra.loud * spectra.to_moment) @ bands.T  # (receivers, bands)
    quiet = (spectra.quiet * spectra.to_moment) @ bands.T

    # A receiver that is noisier or far louder than most counts for less, so that it cannot set the size.
    noise_power = spectra.quiet.sum(axis=1)
    weight = np.minimum(median(noise_power) / (noise_power + TINY_POWER), 1) + _LEAST_WEIGHT
    tamed = np.minimum(_MOST_OVER_MEDIAN**2 * medians(loud.T) / (loud + TINY_POWER), 1)
    total = np.average(loud * tamed, axis=0, weights=weight)
    noise = np.average(quiet * tamed, axis=0, weights=weight)
    clear = total > _LEAST_SNR * noise
    if clear.sum() < _LEAST_BANDS:
        return None

    centre_hz = (bands @ spectra.frequency_hz)[clear]
    log_level = np.log(total[clear] - noise[clear]) / 2
    log_plateau, fit_error, corner_hz = _fit_brune(centre_hz, log_level)
    by_receiver = np.log(loud[:, clear] + TINY_POWER).mean(axis=1) / 2
    scatter_error = by_receiver.std() / np.sqrt(len(by_receiver))
    error = np.hypot(fit_error, scatter_error)
    return Plateau(float(np.exp(log_plateau)), corner_hz, (centre_hz[0], centre_hz[-1]), float(error))
