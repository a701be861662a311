"""Between the site's coordinates and WGS84, on the plane that touches the globe at the anchor."""

import numpy as np

from edge.site.settings import Anchor

_RADIUS_M, _ECCENTRICITY2 = 6378137.0, 6.69437999014e-3


def _earth_centred(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    lat, lon = np.radians(latitude), np.radians(longitude)
    normal = _RADIUS_M / np.sqrt(1 - _ECCENTRICITY2 * np.sin(lat) ** 2)
    return np.stack(
        [
            normal * np.cos(lat) * np.cos(lon),
            normal * np.cos(lat) * np.sin(lon),
            normal * (1 - _ECCENTRICITY2) * np.sin(lat),
        ],
        axis=-1,
    )


def _plane(anchor: Anchor) -> tuple[np.ndarray, np.ndarray]:
    """The anchor's earth-centred position, and the site's east and north (2, 3) there."""
    lat, lon, turn = np.radians([anchor.latitude, anchor.longitude, anchor.grid_north_deg])
    true = np.array(
        [[-np.sin(lon), np.cos(lon), 0], [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]]
    )
    rotation = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    return _earth_centred(np.array(anchor.latitude), np.array(anchor.longitude)), rotation @ true


def to_site(anchor: Anchor, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """East and north in metres, shape (..., 2)."""
    origin, axes = _plane(anchor)
    return (_earth_centred(latitude, longitude) - origin) @ axes.T + [anchor.east_m, anchor.north_m]


def to_globe(anchor: Anchor, east_m: float, north_m: float) -> tuple[float, float]:
    """Latitude and longitude in degrees."""
    point, axes = _plane(anchor)
    latitude, longitude = np.array(anchor.latitude), np.array(anchor.longitude)
    for _ in range(4):
        x, y, z = point + ([east_m, north_m] - to_site(anchor, latitude, longitude)) @ axes
        latitude, longitude = (
            np.degrees(np.arctan2(z, (1 - _ECCENTRICITY2) * np.hypot(x, y))),
            np.degrees(np.arctan2(y, x)),
        )
        point = _earth_centred(latitude, longitude)
    return float(latitude), float(longitude)
