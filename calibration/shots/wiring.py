"""Whether the components are what the site file says, from the P waves of shots."""

from collections.abc import Sequence

import numpy as np

from calibration.shots.finding import ShotRecord
from calibration.shots.orientation import first_motion, rays_to_receivers
from edge.site.channel_table import COMPONENTS
from edge.site.channels import listed
from edge.site.site import Site

_CLEAR_RAD = 0.2  # the largest error of a motion that is believed
_STEEP = 0.2  # the least upward part of a ray whose sense shows on Z
_FAR_BETTER, _WRONG = 0.5, 0.15  # of the misfit, as a share and as a value, for another channel to be the vertical
_AGREED = 0.8  # of the shots
_MOST = 0.6  # of the receivers


def _upright(site: Site, motion: np.ndarray, rise: np.ndarray, clear: np.ndarray, endings: Sequence[str]) -> list[str]:
    """P moves along its ray, so the vertical channel's share of it is the ray's upward part, at any azimuth."""
    names, misses = np.array(site.receivers.names), np.abs(np.abs(motion) - np.abs(rise)[..., None])
    misfit = (misses * clear[..., None]).sum(axis=0) / np.maximum(clear.sum(axis=0), 1)[:, None]  # receivers, channels
    judged = clear.any(axis=0)
    typical = np.median(misfit[judged], axis=0)
    vertical = int(typical.argmin())
    if typical[2] > _WRONG and typical[vertical] < _FAR_BETTER * typical[2]:
        order = ", ".join(f'"{endings[(vertical + 1 + i) % 3]}"' for i in range(3))
        return [
            f"the shots show that channel {endings[vertical]} is the vertical, and not {endings[2]}: set components ="
            f" [{order}] under [sensor], and calibrate again"
        ]
    # One tool by itself may fit a level channel by the chance of its azimuth, so more is asked.
    swapped = judged & (misfit[:, 2] > max(2 * _WRONG, 3 * typical[2])) & (misfit.min(axis=1) < _WRONG / 2)
    return [
        f"on {name} the shots show that component {COMPONENTS[int(its.argmin())]} is the vertical: swap it with Z under"
        " [channels], and calibrate again"
        for name, its in zip(names[swapped], misfit[swapped], strict=True)
    ]


def _polarity(site: Site, motion: np.ndarray, rise: np.ndarray, clear: np.ndarray) -> list[str]:
    """A shot pushes the rock outward, so a rising ray lifts a tool."""
    telling = clear & (np.abs(rise) > _STEEP)
    inward = (telling & (motion[..., 2] * rise < 0)).sum(axis=0)
    judged = telling.any(axis=0)
    reversed_ = judged & (inward >= _AGREED * telling.sum(axis=0))
    if reversed_.sum() > _MOST * judged.sum():
        declared = site.settings.sensor.z
        other = "down" if declared == "up" else "up"
        return [
            f'the shots first move Z as if it were positive {other}: set z = "{other}" under [sensor], and calibrate'
            " again. Until then every azimuth is half a turn out, which makes up for it"
        ]
    names = np.array(site.receivers.names)[reversed_ & (telling.sum(axis=0) > 1)]
    return [f"Z is reversed on {listed(names)}; half a turn of their azimuths makes up for it"] * bool(len(names))


def wiring_warnings(
    site: Site, positions_m: np.ndarray, shots: Sequence[ShotRecord], endings: Sequence[str]
) -> list[str]:
    """Each with its mend. `endings` are those of the channel codes that are taken for components 1, 2 and Z."""
    motion, error = map(np.array, zip(*map(first_motion, shots), strict=True))  # shots, receivers
    z_axis = site.receivers.axes(np.zeros(len(site.receivers.names)), site.settings.sensor)[..., 2]
    rise = (rays_to_receivers(site, positions_m) * z_axis).sum(axis=-1)
    clear = np.array([(shot.noise > 0).all(axis=1) for shot in shots]) & (error < _CLEAR_RAD)
    if not clear.any():
        return []
    return _upright(site, motion, rise, clear, endings) or _polarity(site, motion, rise, clear)
