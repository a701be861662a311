"""Seismic moment, from the plateau of Brune's (1970) fit to the displacement spectrum."""

from dataclasses import dataclass

import numpy as np
from numpy import fft

from edge.numerics import fast_length, median, medians
from edge.site.site import Site
from edge.site.velocity import S
from edge.stages.conditioning.ground import high_pass
from edge.stages.magnitude.source import RADIATION, brune_corner_hz, moment_n_m

LEAD = 12  # grid samples of window before the onset
LEAST_CYCLES = 1.5  # in a window, of the lowest frequency that is measured in it
_BANDS = 14
_LEAST_SNR = 2.0  # in power
_LEAST_BANDS = 3
_MOST_LOSS = 3.0  # nepers; where attenuation has taken more, an error in Q would outweigh the source
_MOST_OVER_MEDIAN = 3.0  # in amplitude; a station that soft ground makes louder counts as this loud
_BAND_SCATTER = 0.12  # nepers that a band misses even the right model by
_BELIEVED = 1.5  # times above and below the frequency that clips
_BOUNDING_STRESS_DROP_PA = 1e7  # few induced events have more, and less would only make the source larger
_LARGEST_MW = 7.0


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
    """Power spectra (receivers, frequencies above zero) of all components, flat-topped from the onset on."""
    length = windows.shape[-1]
    rising, falling = np.arange(length) / (LEAD - 4), 4 * np.arange(length)[::-1] / length
    taper = np.sin(np.pi / 2 * np.minimum(np.minimum(rising, falling), 1)) ** 2
    spectra = fft.rfft(windows * taper, padded)[..., 1:]
    return (spectra.real**2 + spectra.imag**2).sum(axis=1)


def _path(site: Site, position_m: np.ndarray, travel_s: np.ndarray, phase: int) -> tuple[np.ndarray, np.ndarray]:
    """For each receiver, moment over the plateau of displacement (Aki and Richards 2002, eq. 4.91), and t*."""
    model, places_m = site.model, site.receivers.position_m
    here, there = model.layer_at(position_m[2]), model.layer_at(places_m[:, 2])
    density, speed = model.density_kg_m3, model.speed_m_s[phase]
    seconds = model.thickness_between(position_m[2], places_m[:, 2]) / speed
    seconds[:, here] += 1e-9
    t_star_s = travel_s * (seconds / model.q[phase]).sum(axis=1) / seconds.sum(axis=1)
    distance_m = np.linalg.norm(places_m - position_m, axis=1)
    spreading = 4 * np.pi * np.sqrt(density[here] * density[there] * speed[here] ** 5 * speed[there]) * distance_m
    free_surface = np.where(site.on_surface, 2, 1)
    return spreading / (RADIATION[phase] * free_surface), t_star_s


def _brune(centre_hz: np.ndarray, log_level: np.ndarray) -> tuple[float, float, float]:
    """The log of the plateau, its error, and the corner frequency."""
    corners_hz = np.geomspace(centre_hz[0] / 4, 3 * centre_hz[-1], 60)
    plateaus = log_level + np.log1p((centre_hz / corners_hz[:, None]) ** 2)  # corners, bands
    misfit, plateau = plateaus.var(axis=1), plateaus.mean(axis=1)
    best = int(misfit.argmin())
    # Neighbouring bands overlap in what they see, so they count for half.
    likelihood = np.exp(-len(centre_hz) / 4 * (misfit - misfit[best]) / (misfit[best] + _BAND_SCATTER**2))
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
        usable, padded = windows.usable, fast_length(4 * windows.loud.shape[-1])
        frequency_hz = fft.rfftfreq(padded, 1 / windows.rate_hz)[1:]
        per_area, t_star_s = (values[usable, None] for values in _path(site, position_m, travel_s, windows.phase))
        filtered = np.abs(high_pass(frequency_hz, windows.low_hz))
        to_displacement = 1 / (2 * np.pi * frequency_hz * windows.rate_hz * filtered)
        restored = np.exp(np.minimum(np.pi * frequency_hz * t_star_s, 20))
        to_moment = (per_area * to_displacement * restored) ** 2 * 3 / windows.channels[usable, None]
        loud, quiet = (_power(part[usable].astype(float), padded) for part in (windows.loud, windows.quiet))
        return cls(frequency_hz, loud, quiet, to_moment, float(median(t_star_s)))


def least_plateau(
    site: Site, position_m: np.ndarray, travel_s: np.ndarray, windows: Windows, centre_hz: float
) -> Plateau:
    """The smallest source that could have sent as much as clipped windows still hold around `centre_hz`.

    Clipping takes energy from the frequency that clips and strews it over all others, so only that one is believed.
    """
    spectra = _Spectra.of(site, position_m, travel_s, windows)
    band_hz = centre_hz / _BELIEVED, centre_hz * _BELIEVED
    within = (spectra.frequency_hz >= band_hz[0]) & (spectra.frequency_hz <= band_hz[1])
    frequency_hz = spectra.frequency_hz[within]
    seen = median(((spectra.loud * spectra.to_moment)[:, within] * frequency_hz**2).sum(axis=1))
    shear_m_s = site.model.speed_m_s[S, site.model.layer_at(position_m[2])]
    for mw in np.arange(-5, _LARGEST_MW, 0.02):
        corner_hz = brune_corner_hz(mw, shear_m_s, _BOUNDING_STRESS_DROP_PA)
        if np.square(moment_n_m(mw) * frequency_hz / (1 + (frequency_hz / corner_hz) ** 2)).sum() >= seen:
            break
    return Plateau(moment_n_m(mw), corner_hz, band_hz, 0.0)


def fit_plateau(site: Site, position_m: np.ndarray, travel_s: np.ndarray, windows: Windows) -> Plateau | None:
    """None if too little of the spectrum clears the noise. `travel_s` (receivers,) is of the windows' phase."""
    spectra = _Spectra.of(site, position_m, travel_s, windows)
    frequency_hz, loud, quiet, to_moment = spectra.frequency_hz, spectra.loud, spectra.quiet, spectra.to_moment
    lowest_hz = windows.band_hz[0]
    highest_hz = min(windows.band_hz[1], max(_MOST_LOSS / (np.pi * spectra.t_star_s + 1e-12), 4 * lowest_hz))
    if highest_hz <= lowest_hz:
        return None
    edges_hz = np.geomspace(lowest_hz, highest_hz, _BANDS + 1)
    bands = (frequency_hz >= edges_hz[:-1, None]) & (frequency_hz < edges_hz[1:, None])
    bands = bands[bands.any(axis=1)]
    bands = bands / bands.sum(axis=1, keepdims=True)
    # A receiver noisier than most counts for less, so that it cannot set the size.
    weight = np.minimum(median(quiet.sum(axis=1)) / (quiet.sum(axis=1) + 1e-300), 1) + 1e-6
    loud, quiet = ((power * to_moment) @ bands.T for power in (loud, quiet))
    tamed = np.minimum(_MOST_OVER_MEDIAN**2 * medians(loud.T) / (loud + 1e-300), 1)
    total, noise = (np.average(power * tamed, axis=0, weights=weight) for power in (loud, quiet))
    clear = total > _LEAST_SNR * noise
    if clear.sum() < _LEAST_BANDS:
        return None
    centre_hz = (bands @ frequency_hz)[clear]
    plateau, fit_error, corner_hz = _brune(centre_hz, 0.5 * np.log(total[clear] - noise[clear]))
    each = 0.5 * np.log(loud[:, clear] + 1e-300).mean(axis=1)
    error = np.hypot(fit_error, each.std() / np.sqrt(len(each)))
    return Plateau(float(np.exp(plateau)), corner_hz, (centre_hz[0], centre_hz[-1]), float(error))
