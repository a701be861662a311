"""What a source of a given size does at a distance. All of it is for Brune's (1970) source in uniform rock."""

import numpy as np

from edge.site.settings import TrafficLight
from edge.site.site import Site
from edge.site.velocity import S

RADIATION = (0.52, 0.63)  # of P and S: RMS over the focal sphere (Boore and Boatwright 1984)
LOW_STRESS_DROP_PA, _HIGH_STRESS_DROP_PA = 1e6, 1e8
_ALWAYS_STRONG_MW = 1.0  # whatever the thresholds, since the ordinary stages cannot be trusted with larger events
ML_MARGIN = 0.5  # by which an event's Mw may lie under its ML
_WEAK_DIRECTION = 0.5  # of the mean radiation
_BELOW_THRESHOLD = 0.05  # of a threshold of ground velocity, of which a geophone may give only a part
_MOST_GAIN = 10.0  # of radiation, soft ground and focusing together

_DECADES_PER_MW, _DECADES_AT_ZERO = 1.5, 9.1  # of the moment in N m (Hanks and Kanamori 1979, in IASPEI's form)
MW_PER_LN_MOMENT = 1 / (_DECADES_PER_MW * np.log(10))
_BRUNE_CORNER = 0.37  # times the S speed over the crack's radius: his 2.34 over 2 pi
_T_STAR_LENGTH = 1.2  # by so many times t*, attenuation lengthens a pulse


def moment_n_m(mw: float) -> float:
    """The seismic moment of a moment magnitude: log10(M0) = 1.5 Mw + 9.1."""
    return float(10 ** (_DECADES_PER_MW * mw + _DECADES_AT_ZERO))


def moment_magnitude(moment: float) -> float:
    """The inverse of `moment_n_m`."""
    return float((np.log10(moment) - _DECADES_AT_ZERO) / _DECADES_PER_MW)


def brune_corner_hz(mw: float, shear_m_s: float, stress_drop_pa: float) -> float:
    """Of the S wave from a circular crack, whose radius is Eshelby's (1957) for that stress drop."""
    radius_m = (7 * moment_n_m(mw) / (16 * stress_drop_pa)) ** (1 / 3)
    return _BRUNE_CORNER * shear_m_s / radius_m


def peak_velocity_m_s(
    site: Site, mw: float, distance_m: np.ndarray | float, stress_drop_pa: float, filter_s: float = 0.0
) -> np.ndarray:
    """Roughly, of the S wave in the rock of the site's volume.

    A displacement pulse of area A and length T has a peak velocity of about A / T^2. The source and
    attenuation each add to its length, and so does a low-pass filter, by `filter_s`.
    """
    layer = site.model.layer_at(site.volume_m[:, 2].mean())
    shear_m_s, density = site.model.speed_m_s[S, layer], site.model.density_kg_m3[layer]
    distance_m = np.maximum(distance_m, 1.0)
    area_m_s = moment_n_m(mw) * RADIATION[S] / (4 * np.pi * density * shear_m_s**3 * distance_m)
    t_star_s = distance_m / shear_m_s / site.model.q[S, layer]
    source_s = 1 / (2 * np.pi * brune_corner_hz(mw, shear_m_s, stress_drop_pa))
    length_s = source_s + _T_STAR_LENGTH * t_star_s + filter_s
    return area_m_s / length_s**2


def lowest_threshold_mw(rules: TrafficLight) -> float:
    """The lowest threshold of magnitude, as a moment magnitude. Infinite if there is none."""
    return min([*rules.mw_limits, *(ml - ML_MARGIN for ml in rules.ml_limits)], default=np.inf)


def least_watched_mw(rules: TrafficLight) -> float:
    """The smallest moment magnitude that the traffic light must not miss."""
    return min(lowest_threshold_mw(rules), _ALWAYS_STRONG_MW)


def strong_velocity_m_s(site: Site) -> float:
    """The least that an event which the traffic light must not miss would give, from as far away as counts."""
    rules = site.settings.traffic_light
    mw = least_watched_mw(rules)
    (low, high), middle_m = site.volume_m, site.receivers.position_m.mean(axis=0)
    distance_m = np.linalg.norm((low + high) / 2 - middle_m) + site.settings.region.outer_m
    from_size = float(peak_velocity_m_s(site, mw, distance_m, LOW_STRESS_DROP_PA)) * _WEAK_DIRECTION
    return min([from_size, *(limit * _BELOW_THRESHOLD for limit in rules.pgv_limits_m_s)])


def most_velocity_m_s(site: Site, mw: float, distance_m: np.ndarray) -> np.ndarray:
    """More than this cannot have come from an event of this size."""
    return _MOST_GAIN * peak_velocity_m_s(site, mw, distance_m, _HIGH_STRESS_DROP_PA)
