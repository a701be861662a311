"""First arrivals in flat VTI layers: the direct ray and head waves.

A ray of horizontal slowness p has the delay time tau(p), and reaches the offset x = -dtau/dp at the time p x + tau(p)
(Shearer 2009, chapter 4). The nearest of a fan of 256 rays gives that time to five parts in a million, and the ray's
angle to 0.2 degrees, with no iteration that could fail.
"""

from dataclasses import dataclass

import numpy as np

from calibration.traveltimes.slowness import check_sv_is_traceable, horizontal_speed, vertical_slowness
from edge.site.site import Receivers
from edge.site.tables import TracedRays
from edge.site.velocity import SV, LayeredModel, P, S

# The values of `Arrivals.turn`.
DIRECT = 0
_REFRACTED_BELOW = 1  # a head wave along an interface below both ends of the ray
_REFRACTED_ABOVE = -1

_FAN = np.sin(np.linspace(0.0, np.pi / 2, 256))  # horizontal slownesses, over that of the fastest layer that is crossed
_DERIVATIVE_STEP = 1e-6  # of a slowness, for a finite difference
# Of the offset: a head wave along an interface further than this beyond both ends is never first. In isotropic rock
# the limit is a half.
_HEAD_WAVE_REACH = 0.75
_PAIRS_AT_ONCE = 2000  # of a source and a receiver; each takes a few kilobytes while it is traced
_OFFSETS_AT_ONCE = 100_000  # likewise where receivers share a level, and so a fan of rays


@dataclass(frozen=True)
class Arrivals:
    """First arrivals. Each array has shape (pairs, offsets)."""

    time_s: np.ndarray
    slowness_s_m: np.ndarray  # horizontal
    turn: np.ndarray  # 0 for the direct ray, 1 for a head wave below both ends, and -1 for one above both


def first_arrivals(
    model: LayeredModel,
    phase: int,
    source_depth_m: np.ndarray,
    receiver_depth_m: np.ndarray,
    offset_m: np.ndarray,
) -> Arrivals:
    """The earliest of the direct ray and the head waves, between pairs of depths.

    Args:
        model: the layers.
        phase: P, SH or SV. S is SH.
        source_depth_m: one depth of each pair (pairs,).
        receiver_depth_m: the other (pairs,).
        offset_m: the horizontal distances (pairs, offsets).

    Raises:
        SiteError: as `check_sv_is_traceable`.
    """
    if phase == SV:
        check_sv_is_traceable(model)
    arrivals = _direct_arrivals(model, phase, source_depth_m, receiver_depth_m, offset_m)
    _replace_by_head_waves(arrivals, model, phase, source_depth_m, receiver_depth_m, offset_m)
    return arrivals


def _ray_fans(
    model: LayeredModel, phase: int, source_depth_m: np.ndarray, receiver_depth_m: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The horizontal slownesses and the delay times (pairs, rays) of a fan of direct rays between each two depths."""
    speed_m_s = horizontal_speed(model, phase)
    thickness_m = model.thickness_between(source_depth_m, receiver_depth_m)
    fastest_m_s = np.where(thickness_m > 0, speed_m_s, 0).max(axis=1)
    source_speed_m_s = speed_m_s[model.layer_at(source_depth_m)]
    fastest_m_s = np.where(fastest_m_s > 0, fastest_m_s, source_speed_m_s)  # a horizontal ray crosses no layer

    # Pairs with the same fastest layer share one fan.
    fan_speeds_m_s, fan_of_pair = np.unique(fastest_m_s, return_inverse=True)
    fans_s_m = _FAN / fan_speeds_m_s[:, None]
    delay_s = np.empty((len(fan_of_pair), len(_FAN)))
    for fan, vertical_s_m in enumerate(vertical_slowness(model, phase, fans_s_m)):
        uses_fan = fan_of_pair == fan
        delay_s[uses_fan] = thickness_m[uses_fan] @ vertical_s_m.T
    return fans_s_m[fan_of_pair], delay_s


def _direct_arrivals(
    model: LayeredModel, phase: int, source_depth_m: np.ndarray, receiver_depth_m: np.ndarray, offset_m: np.ndarray
) -> Arrivals:
    fan_s_m, delay_s = _ray_fans(model, phase, source_depth_m, receiver_depth_m)
    range_m = -np.diff(delay_s) / np.diff(fan_s_m)  # the offset that is reached halfway between each two rays
    if phase == SV and (np.diff(range_m) < 0).any():
        ray = _earliest_rays(fan_s_m, delay_s, range_m, offset_m)
    else:  # the range grows from ray to ray, so one ray reaches each offset
        rays = [ranges.searchsorted(offsets) for ranges, offsets in zip(range_m, offset_m, strict=True)]
        ray = np.array(rays, np.intp).reshape(offset_m.shape)
    flat_ray = ray + len(_FAN) * np.arange(len(ray))[:, None]
    slowness_s_m = fan_s_m.take(flat_ray)
    time_s = slowness_s_m * offset_m + delay_s.take(flat_ray)
    return Arrivals(time_s, slowness_s_m, np.full(offset_m.shape, DIRECT, np.int8))


def _earliest_rays(fan_s_m: np.ndarray, delay_s: np.ndarray, range_m: np.ndarray, offset_m: np.ndarray) -> np.ndarray:
    """The first ray (pairs, offsets) to reach each offset. Where the SV wavefront triplicates, three rays reach it."""
    bounded_range_m = np.pad(range_m, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
    rays = np.empty(offset_m.shape, np.intp)
    for column in range(offset_m.shape[1]):
        wanted_m = offset_m[:, column, None]
        is_beyond = bounded_range_m >= wanted_m
        is_arrival = is_beyond[:, 1:] != is_beyond[:, :-1]
        time_s = np.where(is_arrival, fan_s_m * wanted_m + delay_s, np.inf)
        rays[:, column] = time_s.argmin(axis=1)
    return rays


def _replace_by_head_waves(
    arrivals: Arrivals,
    model: LayeredModel,
    phase: int,
    source_depth_m: np.ndarray,
    receiver_depth_m: np.ndarray,
    offset_m: np.ndarray,
) -> None:
    """Put each head wave into `arrivals` wherever it comes first. The other arguments are as for `first_arrivals`."""
    speed_m_s = horizontal_speed(model, phase)
    head_s_m = 1 / speed_m_s  # the horizontal slowness of the head wave along each layer
    vertical_s_m = vertical_slowness(model, phase, head_s_m)  # (refracting layers, crossed layers)
    steeper_s_m = vertical_slowness(model, phase, head_s_m * (1 - _DERIVATIVE_STEP))
    ray_tangent = (steeper_s_m - vertical_s_m) / (head_s_m * _DERIVATIVE_STEP)[:, None]  # -dq/dp
    deeper_end_m = np.maximum(source_depth_m, receiver_depth_m)
    shallower_end_m = np.minimum(source_depth_m, receiver_depth_m)
    furthest_m = offset_m.max(axis=1)
    reach_m = _HEAD_WAVE_REACH * furthest_m
    top_m = (shallower_end_m - reach_m).min(initial=np.inf)
    bottom_m = (deeper_end_m + reach_m).max(initial=-np.inf)

    for layer_below, interface_m in enumerate(model.top_m[1:], start=1):
        if not top_m <= interface_m <= bottom_m:
            continue
        source_leg_m = model.thickness_between(source_depth_m, interface_m)
        receiver_leg_m = model.thickness_between(receiver_depth_m, interface_m)
        legs_m = source_leg_m + receiver_leg_m  # (pairs, layers)
        sides = (
            (_REFRACTED_BELOW, layer_below, deeper_end_m <= interface_m),
            (_REFRACTED_ABOVE, layer_below - 1, shallower_end_m >= interface_m),
        )
        for turn, refractor, is_on_near_side in sides:
            is_as_fast = speed_m_s >= speed_m_s[refractor]
            is_blocked = ((legs_m > 0) & is_as_fast).any(axis=1)
            has_head_wave = is_on_near_side & ~is_blocked
            critical_m = legs_m @ ray_tangent[refractor]
            pairs = np.flatnonzero(has_head_wave & (critical_m <= furthest_m))
            if not len(pairs):
                continue

            rows = slice(pairs[0], pairs[-1] + 1)  # a view, so that the results are written in place
            delay_s = legs_m[rows] @ vertical_s_m[refractor]
            time_s = head_s_m[refractor] * offset_m[rows] + delay_s[:, None]
            is_past_critical = offset_m[rows] >= critical_m[rows, None]
            is_first = has_head_wave[rows, None] & is_past_critical & (time_s < arrivals.time_s[rows])
            np.copyto(arrivals.time_s[rows], time_s, where=is_first)
            np.copyto(arrivals.slowness_s_m[rows], head_s_m[refractor], where=is_first)
            np.copyto(arrivals.turn[rows], turn, where=is_first)


def all_pairs(sources_m: np.ndarray, receivers_m: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The depths and offsets that `first_arrivals` takes, for every source with every receiver, source by source."""
    source_depth_m = np.repeat(sources_m[:, 2], len(receivers_m))
    receiver_depth_m = np.tile(receivers_m[:, 2], len(sources_m))
    offset_m = np.linalg.norm(sources_m[:, None, :2] - receivers_m[:, :2], axis=-1)
    return source_depth_m, receiver_depth_m, offset_m.reshape(-1, 1)


def traveltimes(model: LayeredModel, sources_m: np.ndarray, receivers_m: np.ndarray) -> np.ndarray:
    """The traveltimes (sources, 2, receivers) of P and S in seconds, traced with no table and with no statics.

    Args:
        model: the layers.
        sources_m: east, north and depth (sources, 3).
        receivers_m: likewise (receivers, 3).
    """
    pairs = all_pairs(sources_m, receivers_m)
    shape = (len(sources_m), len(receivers_m))
    time_s = [first_arrivals(model, phase, *pairs).time_s.reshape(shape) for phase in (P, S)]
    return np.stack(time_s, axis=1)


def _times_and_take_offs(
    model: LayeredModel, phase: int, sources_m: np.ndarray, receivers_m: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """In seconds, and in radians from the downward vertical. Both have shape (sources, receivers)."""
    source_depth_m, receiver_depth_m, offset_m = all_pairs(sources_m, receivers_m)
    arrivals = first_arrivals(model, phase, source_depth_m, receiver_depth_m, offset_m)
    horizontal_s_m = arrivals.slowness_s_m[:, 0]
    turn = arrivals.turn[:, 0]
    is_upgoing = np.where(turn == DIRECT, receiver_depth_m < source_depth_m, turn == _REFRACTED_ABOVE)

    # From a source on an interface, an upgoing ray leaves through the layer above.
    leaving_depth_m = np.where(is_upgoing, np.nextafter(source_depth_m, -np.inf), source_depth_m)
    source_layer = model.layer_at(leaving_depth_m)
    vertical_s_m = vertical_slowness(model, phase, horizontal_s_m)[np.arange(len(turn)), source_layer]
    downward_s_m = np.where(is_upgoing, -vertical_s_m, vertical_s_m)
    take_off_rad = np.arctan2(horizontal_s_m, downward_s_m)

    shape = (len(sources_m), len(receivers_m))
    return arrivals.time_s.reshape(shape), take_off_rad.reshape(shape)


def trace_layers(model: LayeredModel, receivers: Receivers, sources_m: np.ndarray, phase: int) -> TracedRays:
    """`Tables.trace` for flat layers. SH and SV both take the statics of S.

    Args:
        model: the layers.
        receivers: their positions and statics.
        sources_m: east, north and depth (sources, 3).
        phase: P, SH or SV.
    """
    receivers_m = receivers.position_m
    time_s = np.empty((len(sources_m), len(receivers_m)))
    take_off_rad = np.empty(time_s.shape)
    batch_size = max(_PAIRS_AT_ONCE // len(receivers_m), 1)
    for first in range(0, len(sources_m), batch_size):
        batch = slice(first, first + batch_size)
        time_s[batch], take_off_rad[batch] = _times_and_take_offs(model, phase, sources_m[batch], receivers_m)
    return _traced_rays(receivers, sources_m, phase, time_s, take_off_rad)


def trace_levels(
    model: LayeredModel, receivers: Receivers, level_m: np.ndarray, sources_m: np.ndarray, phase: int
) -> TracedRays:
    """As `trace_layers`, but far quicker for many receivers, with one fan of rays for all those of a level.

    Args:
        model: the layers.
        receivers: their positions and statics.
        level_m: the depth (receivers,) to which each is traced. It must be near its own, and in the same layer.
        sources_m: east, north and depth (sources, 3).
        phase: P, SH or SV.
    """
    time_s = np.empty((len(sources_m), len(level_m)))
    take_off_rad = np.empty(time_s.shape)
    for depth_m in np.unique(level_m):
        members = np.flatnonzero(level_m == depth_m)
        batch_size = int(np.clip(_OFFSETS_AT_ONCE // len(members), 1, _PAIRS_AT_ONCE))
        for first in range(0, len(sources_m), batch_size):
            batch = slice(first, first + batch_size)
            time_s[batch, members], take_off_rad[batch, members] = _times_and_take_offs_to_level(
                model, phase, sources_m[batch], receivers.position_m[members], depth_m
            )
    return _traced_rays(receivers, sources_m, phase, time_s, take_off_rad)


def _times_and_take_offs_to_level(
    model: LayeredModel, phase: int, sources_m: np.ndarray, receivers_m: np.ndarray, level_m: float
) -> tuple[np.ndarray, np.ndarray]:
    """As `_times_and_take_offs`, for receivers near one depth. The times have their elevation corrections."""
    source_depth_m = sources_m[:, 2]
    offset_m = np.hypot(*_map_offsets_m(sources_m, receivers_m))
    arrivals = first_arrivals(model, phase, source_depth_m, np.full(len(sources_m), level_m), offset_m)
    horizontal_s_m = arrivals.slowness_s_m
    is_direct_up = (arrivals.turn == DIRECT) & (level_m < source_depth_m[:, None])

    at_level_s_m = vertical_slowness(model.only_layer_at(level_m), phase, horizontal_s_m)[..., 0]
    arrives_upward = is_direct_up | (arrivals.turn == _REFRACTED_BELOW)
    time_s = arrivals.time_s + np.where(arrives_upward, at_level_s_m, -at_level_s_m) * (level_m - receivers_m[:, 2])

    is_upgoing = is_direct_up | (arrivals.turn == _REFRACTED_ABOVE)
    layer_above = model.layer_at(np.nextafter(source_depth_m, -np.inf))
    source_layer = np.where(is_upgoing, layer_above[:, None], model.layer_at(source_depth_m)[:, None])
    vertical_s_m = np.empty(offset_m.shape)
    for layer in np.flatnonzero(np.bincount(source_layer.ravel())):
        is_in_layer = source_layer == layer
        rock = model.only_layer_at(model.top_m[layer])
        vertical_s_m[is_in_layer] = vertical_slowness(rock, phase, horizontal_s_m[is_in_layer])[:, 0]
    return time_s, np.arctan2(horizontal_s_m, np.where(is_upgoing, -vertical_s_m, vertical_s_m))


def _map_offsets_m(sources_m: np.ndarray, receivers_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """East and north (sources, receivers), from each source to each receiver."""
    return receivers_m[:, 0] - sources_m[:, :1], receivers_m[:, 1] - sources_m[:, 1:2]


def _traced_rays(
    receivers: Receivers, sources_m: np.ndarray, phase: int, time_s: np.ndarray, take_off_rad: np.ndarray
) -> TracedRays:
    """From traveltimes with no statics, and take-off angles (sources, receivers)."""
    azimuth_rad = np.arctan2(*_map_offsets_m(sources_m, receivers.position_m))
    static_s = receivers.static_s[P if phase == P else S]
    return TracedRays(time_s + static_s, np.degrees(azimuth_rad) % 360, np.degrees(take_off_rad))
