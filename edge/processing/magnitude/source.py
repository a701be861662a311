"""The ground motion that an event of a given magnitude causes, for Brune's (1970) source in uniform rock."""

import numpy as np

from edge.catalogue.records import Size
from edge.site.settings import TrafficLight
from edge.site.site import Site
from edge.site.velocity import S

RADIATION = (0.52, 0.63)  # of P and S: RMS over the focal sphere (Boore and Boatwright 1984)
LOW_STRESS_DROP_PA = 1e6  # gives a long pulse, and so the weakest motion that is expected of a magnitude
_HIGH_STRESS_DROP_PA = 1e8  # and the strongest
_ALWAYS_STRONG_MW = 1.0  # whatever the thresholds, since detection at the site's own rate cannot be relied on above it
ML_MARGIN = 0.5  # by which an event's Mw may lie under its ML
_WEAK_DIRECTION = 0.5  # of the mean radiation
_BELOW_THRESHOLD = 0.05  # of a threshold of ground velocity, of which a geophone may give only a part
_MAX_AMPLIFICATION = 10.0  # of radiation, soft ground and focusing together

# The decimal logarithm of the moment in N m (Hanks and Kanamori 1979, in IASPEI's form).
_DECADES_PER_MW = 1.5
_DECADES_AT_ZERO = 9.1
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
    """The corner frequency of the S wave from a circular crack, whose radius is Eshelby's (1957).

    Args:
        mw: the moment magnitude.
        shear_m_s: the S velocity at the source.
        stress_drop_pa: the static stress drop.
    """
    radius_m = (7 * moment_n_m(mw) / (16 * stress_drop_pa)) ** (1 / 3)
    return _BRUNE_CORNER * shear_m_s / radius_m


def peak_velocity_m_s(
    site: Site, mw: float, distance_m: np.ndarray | float, stress_drop_pa: float, filter_s: float = 0.0
) -> np.ndarray:
    """A rough peak ground velocity of the S wave, in the rock of the site's volume.

    A displacement pulse of area A and length T has a peak velocity of about A / T^2. The source and
    attenuation each add to its length, and so does a low-pass filter.

    Args:
        site: gives the rock.
        mw: the moment magnitude.
        distance_m: from the source, of any shape.
        stress_drop_pa: the static stress drop.
        filter_s: by how much the filter lengthens a pulse.
    """
    layer = site.model.layer_at(site.volume_m[:, 2].mean())
    shear_m_s = site.model.speed_m_s[S, layer]
    density = site.model.density_kg_m3[layer]
    distance_m = np.maximum(distance_m, 1.0)
    moment_per_area = 4 * np.pi * density * shear_m_s**3 * distance_m
    area_m_s = moment_n_m(mw) * RADIATION[S] / moment_per_area
    t_star_s = distance_m / shear_m_s / site.model.q[S, layer]
    source_s = 1 / (2 * np.pi * brune_corner_hz(mw, shear_m_s, stress_drop_pa))
    length_s = source_s + _T_STAR_LENGTH * t_star_s + filter_s
    return area_m_s / length_s**2


def lowest_threshold_mw(rules: TrafficLight) -> float:
    """The lowest threshold of magnitude, as a moment magnitude. Infinite if there is none."""
    ml_limits_mw = [ml - ML_MARGIN for ml in rules.ml_limits]
    return min([*rules.mw_limits, *ml_limits_mw], default=np.inf)


def reaches_red_magnitude(rules: TrafficLight, size: Size | None) -> bool:
    """Whether an event is so large that no further samples or searches could raise the light."""
    if size is None:
        return False
    reaches_mw = rules.red_mw is not None and size.mw >= rules.red_mw
    reaches_ml = rules.red_ml is not None and size.ml is not None and size.ml >= rules.red_ml
    return reaches_mw or reaches_ml


def must_detect_mw(rules: TrafficLight) -> float:
    """The smallest moment magnitude that the traffic light must not miss."""
    return min(lowest_threshold_mw(rules), _ALWAYS_STRONG_MW)


def strong_velocity_m_s(site: Site) -> float:
    """The least peak velocity of an event that the traffic light must not miss, from the far side of the region."""
    rules = site.settings.traffic_light
    mw = must_detect_mw(rules)
    volume_centre_m = site.volume_m.mean(axis=0)
    array_centre_m = site.receivers.position_m.mean(axis=0)
    distance_m = np.linalg.norm(volume_centre_m - array_centre_m) + site.settings.region.outer_m
    from_magnitude_m_s = float(peak_velocity_m_s(site, mw, distance_m, LOW_STRESS_DROP_PA)) * _WEAK_DIRECTION
    from_pgv_m_s = [limit * _BELOW_THRESHOLD for limit in rules.pgv_limits_m_s]
    return min([from_magnitude_m_s, *from_pgv_m_s])


def most_velocity_m_s(site: Site, mw: float, distance_m: np.ndarray) -> np.ndarray:
    """The greatest peak velocity that an event of magnitude `mw` can cause at some distances in a site's rock."""
    return _MAX_AMPLIFICATION * peak_velocity_m_s(site, mw, distance_m, _HIGH_STRESS_DROP_PA)
