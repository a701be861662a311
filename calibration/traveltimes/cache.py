"""A site's traveltime tables, which are built on first use and read from the cache from then on."""

import hashlib
import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calibration.traveltimes.derivatives import times_and_derivatives
from calibration.traveltimes.layered import DIRECT, first_arrivals, trace_layers, trace_levels
from calibration.traveltimes.levels import choose_levels
from calibration.traveltimes.slowness import has_axial_cusp, ray_sine
from calibration.traveltimes.storage import TableArrays, load_table, store_table
from edge.cache import default_cache
from edge.site.site import Site
from edge.site.tables import COSINE_SCALE, LayeredTables, SiteTables, Tables, TracedRays
from edge.site.velocity import SH, SV, LayeredModel, P, S

log = logging.getLogger("fracbox")
_VERSION = 3  # of the method and of the arrays' layout
_NODES_PER_WAVELENGTH = 4  # of the shortest S wave, which keeps interpolation within 0.1 ms at 350 Hz
_MAX_FINE_NODES = 12e6  # over all levels; a larger volume gets a longer step
_REGION_STEPS = 250  # along the region's longest side
_MAX_REGION_NODES = 1e6
_FEWEST_TRACED_BY_LEVEL = 100  # receivers; fewer are traced one by one, as are those with few to a level
_FEWEST_TO_A_LEVEL = 4
_SHEAR_COARSENESS = 3  # times the step, for the difference of SV and SH, which curves far less than either


@dataclass(frozen=True)
class _ModelTables(LayeredTables):
    """Layered tables with the model that they were built from, through which other rays can be traced."""

    model: LayeredModel
    level_depths_m: np.ndarray

    def trace(self, sources_m: np.ndarray, phase: int) -> TracedRays:
        if len(self.level) >= max(_FEWEST_TRACED_BY_LEVEL, _FEWEST_TO_A_LEVEL * len(self.level_depths_m)):
            return trace_levels(self.model, self.receivers, self.level_depths_m[self.level], sources_m, phase)
        return trace_layers(self.model, self.receivers, sources_m, phase)

    def layer_derivatives_s(self, source_m: np.ndarray, phase: int) -> np.ndarray:
        _, derivatives_s = times_and_derivatives(self.model, phase, source_m[None], self.receivers.position_m)
        return derivatives_s[0]


def site_tables(site: Site, cache: Path | None = None) -> SiteTables:
    """The tables of a site. A cache that is damaged or cannot be written only costs time.

    Args:
        site: the receivers, the velocities and the boxes to cover.
        cache: the cache's folder; None for the user's own.

    Raises:
        SiteError: if the site names NonLinLoc grids that are missing or do not fit it.
    """
    folder = (cache or default_cache()) / "tables"
    top_layer, bottom_layer = site.model.layer_at(site.reach_m[:, 2])
    slowest_m_s = site.model.speed_m_s[S, top_layer : bottom_layer + 1].min()
    shortest_wavelength_m = slowest_m_s / site.settings.signal.band_hz[1]
    fine_step_m = shortest_wavelength_m / _NODES_PER_WAVELENGTH

    fine: Tables
    if site.settings.model.grids:
        from calibration.traveltimes.nonlinloc import read_grids  # it needs scipy, which is slow to import

        fine = read_grids(site)
    else:
        fine = _layered_tables(site, site.reach_m, fine_step_m, _MAX_FINE_NODES, folder)

    longest_side_m = np.ptp(site.region_m, axis=0).max()
    coarse_step_m = max(fine_step_m, longest_side_m / _REGION_STEPS)
    coarse = _layered_tables(site, site.region_m, coarse_step_m, _MAX_REGION_NODES, folder)
    shear = _shear_tables(site, fine_step_m, coarse_step_m, folder) if has_sv(site) else None
    return SiteTables(site.receivers, site.reach_m, fine, coarse, shear)


def has_sv(site: Site) -> bool:
    """Whether SV has traveltimes of its own: the site has anisotropic layers, through which SV can be traced."""
    model = site.model
    return bool(model.thomsen.any() and not site.settings.model.grids and not has_axial_cusp(model).any())


def _shear_tables(site: Site, fine_step_m: float, coarse_step_m: float, folder: Path) -> SiteTables:
    """Tables of SV and SH with no statics, which the two waves share. The steps are those of the tables of P and S."""
    receivers = replace(site.receivers, static_s=np.zeros_like(site.receivers.static_s))
    site = replace(site, receivers=receivers)
    boxes = (site.reach_m, fine_step_m, _MAX_FINE_NODES), (site.region_m, coarse_step_m, _MAX_REGION_NODES)
    fine, coarse = (
        _layered_tables(site, box_m, _SHEAR_COARSENESS * step_m, nodes / _SHEAR_COARSENESS**2, folder, (SV, SH))
        for box_m, step_m, nodes in boxes
    )
    return SiteTables(receivers, site.reach_m, fine, coarse)


def _layered_tables(
    site: Site, box_m: np.ndarray, step_m: float, max_nodes: float, folder: Path, phases: tuple[int, int] = (P, S)
) -> _ModelTables:
    """Tables for sources in a box.

    Args:
        site: the receivers and the layers.
        box_m: the box (2, 3).
        step_m: the wanted distance between nodes.
        max_nodes: the step grows so that there are about this many at most.
        folder: where tables are cached.
        phases: the two that they hold.
    """
    model = site.model
    receivers_m = site.receivers.position_m
    top_m, bottom_m = box_m[:, 2]
    level_depths_m, level, is_shared = choose_levels(model, receivers_m[:, 2], site.settings.signal.band_hz[1])
    to_far_side_m = np.abs(receivers_m[:, None] - box_m).max(axis=1)  # (receivers, 3)
    max_offset_m = np.hypot(to_far_side_m[:, 0], to_far_side_m[:, 1]).max()

    area_m2 = len(level_depths_m) * max_offset_m * (bottom_m - top_m)
    step_m = max(step_m, np.sqrt(area_m2 / max_nodes))
    depths_m = np.arange(top_m, bottom_m + 2 * step_m, step_m)
    offsets_m = np.arange(0, max_offset_m + 2 * step_m, step_m)

    kind = np.array([_VERSION, *phases])
    key = _digest(kind, level_depths_m, depths_m, offsets_m, model.top_m, model.speed_m_s, model.thomsen)
    arrays = load_table(folder, key)
    if arrays is None:
        arrays = _compute_table(model, phases, level_depths_m, depths_m, offsets_m)
        try:
            store_table(folder, key, arrays)
        except OSError as error:
            log.warning("%s: %s; the traveltime tables will be built again next time", folder, error.strerror)
    time_s, scaled_cosine = arrays
    elevation_s = _elevation_s(model, phases, receivers_m[:, 2], level_depths_m[level]) if is_shared else None
    return _ModelTables(
        site.receivers, level, float(top_m), float(step_m), time_s, scaled_cosine, elevation_s, model, level_depths_m
    )


def _elevation_s(model: LayeredModel, phases: tuple[int, int], depth_m: np.ndarray, level_m: np.ndarray) -> np.ndarray:
    """The vertical traveltimes (2, receivers) of two phases, from the receivers' levels up to their depths."""
    vertical_m_s = model.speed_m_s[[P if phase == P else S for phase in phases]]
    return ((level_m - depth_m) / vertical_m_s[:, model.layer_at(depth_m)]).astype(np.float32)


def _digest(*arrays: np.ndarray) -> str:
    contents = b"|".join(np.asarray(values, float).tobytes() for values in arrays)
    return hashlib.sha256(contents).hexdigest()[:24]


def _compute_table(
    model: LayeredModel,
    phases: tuple[int, int],
    level_depths_m: np.ndarray,
    depths_m: np.ndarray,
    offsets_m: np.ndarray,
) -> TableArrays:
    """The arrays of `LayeredTables`.

    Args:
        model: the layers.
        phases: the two that are traced.
        level_depths_m: the depths at which there are receivers.
        depths_m: the sources' depths.
        offsets_m: their horizontal distances from a receiver.
    """
    shape = (len(depths_m), len(offsets_m), len(level_depths_m), 2)
    time_s = np.empty(shape, np.float32)
    scaled_cosine = np.empty(shape, np.int8)
    offset_m = np.broadcast_to(offsets_m, shape[:2])
    for level, level_depth_m in enumerate(level_depths_m):
        receiver_depth_m = np.full(len(depths_m), level_depth_m)
        direct_sign = np.sign(depths_m - level_depth_m)[:, None]  # positive where the ray arrives from below
        for index, phase in enumerate(phases):
            arrivals = first_arrivals(model, phase, depths_m, receiver_depth_m, offset_m)
            sine = ray_sine(model.only_layer_at(level_depth_m), phase, arrivals.slowness_s_m)[..., 0]
            sign = np.where(arrivals.turn == DIRECT, direct_sign, arrivals.turn)
            time_s[..., level, index] = arrivals.time_s
            scaled_cosine[..., level, index] = np.rint(COSINE_SCALE * sign * np.sqrt(1 - sine**2))
    return time_s, scaled_cosine
