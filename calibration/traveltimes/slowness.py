"""The slowness of P, SH and SV plane waves in layers that are transversely isotropic about the vertical (VTI).

The relations are exact for any strength of anisotropy. Stiffnesses (c11, c33 and so on) are over the density, and
follow from the vertical velocities and the parameters of Thomsen (1986).
"""

import numpy as np

from edge.site.velocity import SH, SV, LayeredModel, P, S
from firmware_bridge.errors import SiteError


def horizontal_speed(model: LayeredModel, phase: int) -> np.ndarray:
    """The velocity (layers,) of P, SH or SV along each layer."""
    epsilon, _, gamma = model.thomsen
    if phase == SV:
        return model.speed_m_s[S]
    anisotropy = epsilon if phase == P else gamma
    return model.speed_m_s[phase] * np.sqrt(1 + 2 * anisotropy)


def vertical_slowness(model: LayeredModel, phase: int, horizontal_s_m: np.ndarray) -> np.ndarray:
    """The vertical slowness (..., layers) in each layer. It is zero where the wave is evanescent.

    Args:
        model: the layers.
        phase: P, SH or SV.
        horizontal_s_m: horizontal slownesses (ray parameters), of any shape.
    """
    epsilon, delta, gamma = model.thomsen
    horizontal_squared = horizontal_s_m[..., None] ** 2
    c33, c44 = model.speed_m_s**2
    if phase == SH:
        vertical_squared = 1 / c44 - (1 + 2 * gamma) * horizontal_squared
    elif epsilon.any() or delta.any():
        vertical_squared = _christoffel_root(model, phase, horizontal_squared)
    else:
        vertical_squared = 1 / (c33 if phase == P else c44) - horizontal_squared
    return np.sqrt(np.maximum(vertical_squared, 0))


def ray_sine(model: LayeredModel, phase: int, horizontal_s_m: np.ndarray) -> np.ndarray:
    """The sine (..., layers) of the ray's angle from the vertical in each layer. It is one where there is no ray.

    The energy travels along the normal of the slowness surface, and P moves the ground within a few degrees of that
    direction. In an isotropic layer this is Snell's law.

    Args:
        model: the layers.
        phase: P, SH or SV.
        horizontal_s_m: horizontal slownesses (ray parameters), of any shape.
    """
    horizontal = horizontal_s_m[..., None]
    if not model.thomsen.any():
        return np.minimum(horizontal * horizontal_speed(model, phase), 1)

    vertical = vertical_slowness(model, phase, horizontal_s_m)
    if phase == SH:
        _, _, gamma = model.thomsen
        along = (1 + 2 * gamma) * horizontal
        down = vertical
    else:  # the gradient of the Christoffel determinant
        c11, c33, c44, coupling = _stiffnesses(model)
        first_diagonal = c11 * horizontal**2 + c44 * vertical**2 - 1
        second_diagonal = c44 * horizontal**2 + c33 * vertical**2 - 1
        along = horizontal * (c11 * second_diagonal + c44 * first_diagonal - coupling * vertical**2)
        down = vertical * (c44 * second_diagonal + c33 * first_diagonal - coupling * horizontal**2)
    return np.where(vertical > 0, np.sin(np.arctan2(np.abs(along), np.abs(down))), 1.0)


def _stiffnesses(model: LayeredModel) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """c11, c33, c44, and the square of c13 + c44, which couples P with SV. Each has shape (layers,)."""
    epsilon, delta, _ = model.thomsen
    c33, c44 = model.speed_m_s**2
    c11 = c33 * (1 + 2 * epsilon)
    coupling = (c33 - c44) * (c33 * (1 + 2 * delta) - c44)
    return c11, c33, c44, coupling


def _christoffel_root(model: LayeredModel, phase: int, horizontal_squared: np.ndarray) -> np.ndarray:
    """The squared vertical slowness of P or SV, given the squared horizontal one.

    The Christoffel equation is a quadratic in it. The smaller root is that of P, and the larger that of SV.
    """
    c11, c33, c44, coupling = _stiffnesses(model)
    p_term = c11 * horizontal_squared - 1  # negative while P propagates
    sv_term = c44 * horizontal_squared - 1  # and while SV does
    linear = c33 * p_term + c44 * sv_term - coupling * horizontal_squared
    discriminant = linear**2 - 4 * c33 * c44 * p_term * sv_term
    root = np.sqrt(np.maximum(discriminant, 0))
    if phase == P:
        return np.where(p_term < 0, (-linear - root) / (2 * c33 * c44), 0.0)
    return np.where(sv_term < 0, (-linear + root) / (2 * c33 * c44), 0.0)


def has_axial_cusp(model: LayeredModel) -> np.ndarray:
    """Whether each layer's SV wavefront has a cusp on the vertical or the horizontal axis."""
    c11, c33, c44, coupling = _stiffnesses(model)
    has_vertical_cusp = coupling > c11 * (c33 - c44)
    has_horizontal_cusp = coupling > c33 * (c11 - c44)
    return has_vertical_cusp | has_horizontal_cusp


def check_sv_is_traceable(model: LayeredModel) -> None:
    """Raises SiteError if the SV wavefront has a cusp on the vertical or the horizontal axis in some layer.

    Energy then travels against its own slowness along that axis, which the tracing does not allow for. It takes a delta
    far above epsilon. The common cusp, at about 45 degrees where epsilon is far above delta, is traced.
    """
    has_cusp = has_axial_cusp(model)
    if has_cusp.any():
        raise SiteError(
            f"in the layer from {model.top_m[has_cusp.argmax()]:g} m, delta lies so far above epsilon that SV cannot be"
            " traced; check both in the velocity model"
        )
