"""What follows from a focal mechanism. Vectors and tensors are on the axes north, east and down."""

from typing import NamedTuple

import numpy as np

from edge.catalogue.records import FocalMechanism

_ELEMENTS = [[0, 3, 4], [3, 1, 5], [4, 5, 2]]  # of a record's six components, in the matrix


class NodalPlane(NamedTuple):
    """By the conventions of Aki and Richards (2002)."""

    strike_deg: float
    dip_deg: float
    rake_deg: float


class SourceType(NamedTuple):
    """A tensor's signed shares, whose absolute values add up to one. Opening cracks have positive ones."""

    isotropic: float
    clvd: float  # compensated linear vector dipole
    double_couple: float


def _normal_and_slip(mechanism: FocalMechanism) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors (Aki and Richards 2002, figure 4.20)."""
    strike, dip, rake = np.radians([mechanism.strike_deg, mechanism.dip_deg, mechanism.rake_deg])
    along_strike = np.array([np.cos(strike), np.sin(strike), 0])
    normal = np.array([-np.sin(dip) * np.sin(strike), np.sin(dip) * np.cos(strike), -np.cos(dip)])
    up_dip = np.cross(normal, along_strike)
    return normal, np.cos(rake) * along_strike + np.sin(rake) * up_dip


def auxiliary_plane(mechanism: FocalMechanism) -> NodalPlane:
    """The other nodal plane, to a tenth of a degree. Its normal is the first one's slip."""
    slip, normal = _normal_and_slip(mechanism)
    return _nodal_plane(normal, slip)


def mechanism_of_tensor(components: np.ndarray, uncertainty_deg: float) -> FocalMechanism:
    """A tensor's six components, in a record's order, with the steeper plane of its best double couple."""
    _, axes = np.linalg.eigh(components[_ELEMENTS])
    pressure, _, tension = axes.T / np.sqrt(2)
    normal, slip = sorted([tension + pressure, tension - pressure], key=lambda vector: abs(vector[2]))
    return FocalMechanism(*_nodal_plane(normal, slip), tuple(components.tolist()), uncertainty_deg)


def _nodal_plane(normal: np.ndarray, slip: np.ndarray) -> NodalPlane:
    """The inverse of `_normal_and_slip`, to a tenth of a degree."""
    if normal[2] > 0:  # a plane's normal points up
        normal = -normal
        slip = -slip
    strike = np.arctan2(-normal[0], normal[1])
    dip = np.arccos(min(-normal[2], 1.0))
    along_strike = np.array([np.cos(strike), np.sin(strike), 0])
    rake = np.arctan2(slip @ np.cross(normal, along_strike), slip @ along_strike)
    strike_deg, dip_deg, rake_deg = np.degrees([strike % (2 * np.pi), dip, rake]).round(1).tolist()
    return NodalPlane(strike_deg, dip_deg, rake_deg)


def has_tensor(mechanism: FocalMechanism) -> bool:
    """Whether it states all of a moment tensor that is not zero."""
    components = mechanism.moment_tensor
    return components is not None and bool(np.isfinite(components).all() and np.any(components))


def unit_tensor(mechanism: FocalMechanism) -> np.ndarray:
    """Its moment tensor (3, 3), or else its double couple, with a scalar moment of one (Silver and Jordan 1982)."""
    if has_tensor(mechanism):
        tensor = np.array(mechanism.moment_tensor, float)[_ELEMENTS]
        return tensor * np.sqrt(2) / np.linalg.norm(tensor)
    normal, slip = _normal_and_slip(mechanism)
    return np.outer(normal, slip) + np.outer(slip, normal)


def source_type(mechanism: FocalMechanism) -> SourceType:
    """The standard decomposition of its tensor (Vavrycuk 2015), to a thousandth."""
    least, middle, greatest = np.linalg.eigvalsh(unit_tensor(mechanism))
    isotropic = (least + middle + greatest) / 3
    clvd = 2 / 3 * (greatest + least - 2 * middle)
    double_couple = (greatest - least - abs(greatest + least - 2 * middle)) / 2
    parts = np.array([isotropic, clvd, double_couple])
    return SourceType(*(parts / np.abs(parts).sum()).round(3).tolist())


def p_radiation(mechanism: FocalMechanism, azimuth_deg: np.ndarray, take_off_deg: np.ndarray) -> np.ndarray:
    """The P wave's amplitude along some rays, positive for a compression.

    Args:
        mechanism: of the source.
        azimuth_deg: of each ray, clockwise from north.
        take_off_deg: of each ray, from the downward vertical.
    """
    azimuth = np.radians(azimuth_deg)
    take_off = np.radians(take_off_deg)
    rays = np.stack([np.sin(take_off) * np.cos(azimuth), np.sin(take_off) * np.sin(azimuth), np.cos(take_off)], -1)
    return np.sum(rays @ unit_tensor(mechanism) * rays, axis=-1)
