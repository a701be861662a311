"""Checking from the shots' P waves that the components are wired as the site file says."""

from collections.abc import Sequence

import numpy as np

from calibration.shots.finding import ShotRecord
from calibration.shots.orientation import Orientation, first_motions, orient, rays_to_receivers
from edge.site.channel_table import COMPONENTS
from edge.site.channels import listed
from edge.site.site import Site

_Z = 2  # the index of the component that is declared vertical
_MAX_ERROR_RAD = 0.2  # of a polarization that is used
_MIN_RAY_Z = 0.2  # the vertical part of a ray's unit vector, above which its polarity shows on Z
_BAD_MISFIT = 0.15  # of Z's part of the motion against the ray's, above which Z may not be the vertical
_MAX_MISFIT_RATIO = 0.5  # another channel's misfit over Z's, below which that channel is the vertical
_MIN_SHOT_FRACTION = 0.8  # of the shots that must show a receiver's Z reversed
_MIN_RECEIVER_FRACTION = 0.6  # of the receivers; with more reversed, the whole array is
_SCATTER_MARGIN_DEG = 2  # a difference in the azimuths' scatter that is too small to blame on the wiring


def _motions_and_rays(
    site: Site, positions_m: np.ndarray, shots: Sequence[ShotRecord]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """P's first motions (shots, receivers, 3), the rays' parts along each tool's Z, and which motions are clear."""
    motion, error_rad = first_motions(shots)
    any_azimuth_deg = np.zeros(len(site.receivers.names))
    z_axis = site.receivers.axes(any_azimuth_deg, site.settings.sensor)[..., _Z]
    ray_z = (rays_to_receivers(site, positions_m) * z_axis).sum(axis=-1)
    return motion, ray_z, error_rad < _MAX_ERROR_RAD


def vertical_warnings(
    site: Site, positions_m: np.ndarray, shots: Sequence[ShotRecord], endings: Sequence[str]
) -> list[str]:
    """A warning, with its fix, wherever another channel than Z is the vertical.

    P moves along its ray, so the vertical channel's part of it is the ray's vertical part, at any azimuth.

    Args:
        site: says how the components are meant to be wired.
        positions_m: the shots' (shots, 3).
        shots: their P waves.
        endings: those of the channel codes that are taken for components 1, 2 and Z.
    """
    motion, ray_z, is_clear = _motions_and_rays(site, positions_m, shots)
    if not is_clear.any():
        return []
    errors = np.abs(np.abs(motion) - np.abs(ray_z)[..., None])
    shots_used = np.maximum(is_clear.sum(axis=0), 1)
    misfit = (errors * is_clear[..., None]).sum(axis=0) / shots_used[:, None]  # (receivers, components)
    is_tested = is_clear.any(axis=0)
    typical = np.median(misfit[is_tested], axis=0)
    vertical = int(typical.argmin())
    if typical[_Z] > _BAD_MISFIT and typical[vertical] < _MAX_MISFIT_RATIO * typical[_Z]:
        reordered = [endings[(vertical + step) % 3] for step in (1, 2, 3)]
        order = ", ".join(f'"{ending}"' for ending in reordered)
        return [
            f"the shots show that channel {endings[vertical]} is the vertical, and not {endings[_Z]}: set components ="
            f" [{order}] under [sensor], and calibrate again"
        ]

    # One tool may fit a horizontal channel by the chance of its azimuth, so the limits for it are stricter.
    has_bad_z = misfit[:, _Z] > max(2 * _BAD_MISFIT, 3 * typical[_Z])
    has_good_channel = misfit.min(axis=1) < _BAD_MISFIT / 2
    warnings = []
    for receiver in np.flatnonzero(is_tested & has_bad_z & has_good_channel).tolist():
        component = COMPONENTS[int(misfit[receiver].argmin())]
        warnings.append(
            f"on {site.receivers.names[receiver]} the shots show that component {component} is the vertical:"
            " swap it with Z under [channels], and calibrate again"
        )
    return warnings


def polarity_warnings(site: Site, positions_m: np.ndarray, shots: Sequence[ShotRecord]) -> list[str]:
    """A warning if Z is reversed. A shot's first motion is a compression, so a rising ray moves a tool up."""
    motion, ray_z, is_clear = _motions_and_rays(site, positions_m, shots)
    shows_polarity = is_clear & (np.abs(ray_z) > _MIN_RAY_Z)
    is_dilatation = motion[..., _Z] * ray_z < 0
    shots_used = shows_polarity.sum(axis=0)
    dilatations = (shows_polarity & is_dilatation).sum(axis=0)
    is_tested = shots_used > 0
    is_reversed = is_tested & (dilatations >= _MIN_SHOT_FRACTION * shots_used)
    if is_reversed.sum() > _MIN_RECEIVER_FRACTION * is_tested.sum():
        other = "down" if site.settings.sensor.z == "up" else "up"
        return [
            f'the shots first move Z as if it were positive {other}: set z = "{other}" under [sensor], and calibrate'
            " again. Until then every azimuth is half a turn out, which makes up for it"
        ]

    names = np.array(site.receivers.names)[is_reversed & (shots_used > 1)]
    if len(names) == 0:
        return []
    return [f"Z is reversed on {listed(names)}; half a turn of their azimuths makes up for it"]


def handedness_warnings(
    site: Site, positions_m: np.ndarray, shots: Sequence[ShotRecord], orientation: Orientation
) -> list[str]:
    """A warning if the shots' azimuths agree far better than in `orientation` with component 2 reversed."""
    is_known = np.isfinite(orientation.azimuth_deg)
    if not is_known.any():
        return []
    sensor = site.settings.sensor
    other = "anticlockwise" if sensor.second == "clockwise" else "clockwise"
    mirrored = orient(site, positions_m, shots, sensor.model_copy(update={"second": other}))
    scatter_deg = np.median(orientation.scatter_deg[is_known])
    mirrored_scatter_deg = np.median(mirrored.scatter_deg[is_known])
    if not mirrored_scatter_deg + _SCATTER_MARGIN_DEG < scatter_deg / 2:
        return []
    return [
        f'the shots agree far better if component 2 is {other} from 1: set second = "{other}" under [sensor], and'
        " calibrate again"
    ]
