"""Simulated surface arrays: their layouts, their ground and their statics."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calibration.synthetics.recordings import COUNTS_PER_M_S
from edge.site.settings import Sensor, Settings, Signal, Volume
from edge.site.site import Receivers, Site
from edge.site.velocity import LayeredModel, gardner_density

LAYOUTS = ("grid", "star", "lines")
_STAR_ARMS = 8
_PAD_RADIUS = 0.08  # of the array's radius, within which a star has no receiver
_LINE_SPACING = 4  # between lines, over that between the receivers of a line
_LINE_BEND = 0.3  # of the spacing of lines
_PLACING_ERROR_M = 2.0
_SMOOTH_WAVES = 12  # plane waves in a smooth random field
_SMOOTH_WAVELENGTH = (0.25, 1.5)  # of the aperture
_SMOOTH_STATICS = 0.5  # the share of the statics' variance that neighbours have in common
_S_OVER_P_STATIC = 1.8
_OWN_S_STATIC = 0.5  # the scatter of S statics about that ratio, over the RMS of P statics

# The layers. Their tops, like the volume, are in depths of the volume's middle.
_TOPS = (0.0, 0.06, 0.25, 0.55, 0.85, 1.12)
_VP_M_S = (2000, 2800, 3500, 4100, 4400, 5000)
_VP_OVER_VS = (2.0, 1.85, 1.8, 1.75, 1.7, 1.75)
_QP = (20, 40, 60, 80, 100, 150)
_QP_OVER_QS = 1.4
_VP_SCATTER = 0.03
_HALF_VOLUME = (0.3, 0.3, 0.18)  # east, north, depth


@dataclass(frozen=True)
class SurfacePlan:
    """A kind of surface job. The wellhead is at the origin, above the middle of the volume."""

    layout: str = "grid"  # one of `LAYOUTS`
    receivers: int = 320
    aperture_m: float = 4000.0
    depth_m: float = 2000.0  # of the middle of the volume
    rate_hz: float = 250.0
    band_hz: tuple[float, float] = (10.0, 60.0)
    three_component: float = 0.0  # the share of receivers that have horizontals
    co_located: float = 0.0  # the share of receivers that stand where another does
    relief_m: float = 0.0  # from the lowest receiver to the highest
    static_s: float = 0.004  # the RMS of the P statics
    known_statics: bool = True  # whether the site file has them
    noise_m_s: float = 2e-8  # the median RMS in the band of the noise that is each channel's own
    noise_scatter: float = 0.5  # of the logarithm of that RMS, between receivers
    pumps: float = 1.0  # the RMS of their surface waves 500 m from the wellhead, over `noise_m_s`
    hum: float = 0.3  # the median RMS of mains hum, likewise
    mains_hz: float = 50.0
    vehicles_per_hour: float = 20.0
    coda: float = 0.4  # its RMS just behind a direct wave, over that of the wave


def _grid(count: int) -> np.ndarray:
    """Points (count, 2) between -1 and 1, row by row."""
    side = int(np.ceil(np.sqrt(count)))
    row, column = np.divmod(np.arange(count), side)
    return 2 * np.column_stack([column, row]) / max(side - 1, 1) - 1


def _star(count: int, rng: np.random.Generator) -> np.ndarray:
    """Points (count, 2) in the unit circle, arm by arm."""
    arms = np.array_split(np.arange(count), _STAR_ARMS)
    radius = np.concatenate([np.linspace(_PAD_RADIUS, 1, len(arm)) for arm in arms])
    arm_of_point = np.repeat(np.arange(_STAR_ARMS), [len(arm) for arm in arms])
    azimuth = 2 * np.pi * (arm_of_point + rng.random()) / _STAR_ARMS
    return radius[:, None] * np.column_stack([np.sin(azimuth), np.cos(azimuth)])


def _lines(count: int, rng: np.random.Generator) -> np.ndarray:
    """Points (count, 2) between about -1 and 1, unevenly spaced along winding lines of unequal length."""
    lines = max(round(np.sqrt(count / _LINE_SPACING)), 2)
    spacing = 2 / lines
    points = []
    for line, members in enumerate(np.array_split(np.arange(count), lines)):
        start, end = np.array([-1, 1]) * rng.uniform(0.7, 1, 2)
        east = np.sort(rng.uniform(start, end, len(members)))
        bend = _LINE_BEND * np.sin(rng.uniform(2, 5) * east + rng.uniform(0, 2 * np.pi))
        points.append(np.column_stack([east, (line + 0.5 + bend) * spacing - 1]))
    return np.vstack(points)


def _map_positions(plan: SurfacePlan, count: int, rng: np.random.Generator) -> np.ndarray:
    """East and north (count, 2)."""
    if plan.layout not in LAYOUTS:
        raise ValueError(f"layout {plan.layout!r} is none of {', '.join(LAYOUTS)}")
    if plan.layout == "grid":
        points = _grid(count)
    else:
        points = _star(count, rng) if plan.layout == "star" else _lines(count, rng)
    return points * plan.aperture_m / 2 + rng.normal(0, _PLACING_ERROR_M, points.shape)


def _smooth_field(map_m: np.ndarray, aperture_m: float, rng: np.random.Generator) -> np.ndarray:
    """A random field of about unit variance, at points (points, 2)."""
    azimuth = rng.uniform(0, 2 * np.pi, _SMOOTH_WAVES)
    wavenumber = 2 * np.pi / (aperture_m * rng.uniform(*_SMOOTH_WAVELENGTH, _SMOOTH_WAVES))
    phase = map_m @ (wavenumber * np.array([np.sin(azimuth), np.cos(azimuth)]))
    return np.cos(phase + rng.uniform(0, 2 * np.pi, _SMOOTH_WAVES)).sum(axis=1) * np.sqrt(2 / _SMOOTH_WAVES)


def _statics_s(plan: SurfacePlan, map_m: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Of P and S (2, points), with a mean of zero."""
    smooth = np.sqrt(_SMOOTH_STATICS) * _smooth_field(map_m, plan.aperture_m, rng)
    of_p = smooth + rng.normal(0, np.sqrt(1 - _SMOOTH_STATICS), len(map_m))
    of_s = _S_OVER_P_STATIC * of_p + rng.normal(0, _OWN_S_STATIC, len(map_m))
    static_s = plan.static_s * np.stack([of_p, of_s])
    return (static_s - static_s.mean(axis=1, keepdims=True)).round(6)


def _receivers(plan: SurfacePlan, rng: np.random.Generator) -> Receivers:
    """With their true statics. One that is co-located follows the one whose position and statics it shares."""
    repeated = min(round(plan.co_located * plan.receivers), plan.receivers - 1)
    count = plan.receivers - repeated
    map_m = _map_positions(plan, count, rng)
    height = _smooth_field(map_m, plan.aperture_m, rng)
    depth_m = plan.relief_m * (height.mean() - height) / (np.ptp(height) or 1)
    position_m = np.column_stack([map_m, depth_m]).round(1)
    static_s = _statics_s(plan, map_m, rng)

    point = np.sort(np.append(np.arange(count), rng.choice(count, repeated, replace=repeated > count)))
    names = tuple(f"R{number + 1:04d}" for number in range(plan.receivers))
    receivers = Receivers.vertical(names, position_m[point])
    return replace(receivers, azimuth_deg=np.zeros(len(names)), static_s=static_s[:, point])


def _layers(plan: SurfacePlan, rng: np.random.Generator) -> LayeredModel:
    vp_m_s = (np.array(_VP_M_S) * rng.normal(1, _VP_SCATTER, len(_TOPS))).round(-1)
    vs_m_s = (vp_m_s / _VP_OVER_VS).round(-1)
    top_m = (plan.depth_m * np.array(_TOPS)).round()
    top_m[0] -= np.ceil(plan.relief_m)  # above the highest receiver
    return LayeredModel(
        top_m=top_m,
        speed_m_s=np.stack([vp_m_s, vs_m_s]),
        density_kg_m3=gardner_density(vp_m_s).round(),
        q=np.outer([1, 1 / _QP_OVER_QS], _QP).round(),
        thomsen=np.zeros((3, len(_TOPS))),
    )


def surface_site(plan: SurfacePlan, seed: int = 0) -> Site:
    """A site that exists only in memory, with its true statics. Raises ValueError for an unknown layout."""
    rng = np.random.default_rng(seed)
    model = _layers(plan, rng)
    receivers = _receivers(plan, rng)
    with_horizontals = round(plan.three_component * plan.receivers)
    vertical_only = frozenset(rng.permutation(receivers.names)[with_horizontals:].tolist())

    east_m, north_m, down_m = (plan.depth_m * np.array(_HALF_VOLUME)).round().tolist()
    volume = Volume(
        east_m=(-east_m, east_m), north_m=(-north_m, north_m), depth_m=(plan.depth_m - down_m, plan.depth_m + down_m)
    )
    settings = Settings(
        name="simulated",
        receivers="receivers.csv",
        velocity="velocity.csv",
        volume=volume,
        signal=Signal(band_hz=plan.band_hz),
        sensor=Sensor(counts_per_m_s=COUNTS_PER_M_S, natural_frequency_hz=plan.band_hz[0], free_surface=True),
    )
    return Site(Path("site.toml"), settings, receivers, model, vertical_only=vertical_only)


def without_statics(site: Site) -> Site:
    """The site as it is known before calibration."""
    receivers = replace(site.receivers, static_s=np.zeros_like(site.receivers.static_s))
    return replace(site, receivers=receivers)
