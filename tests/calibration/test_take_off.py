"""Take-off angles, and the traveltimes of P, SH and SV."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from calibration.traveltimes.cache import site_tables
from calibration.traveltimes.layered import trace_layers
from edge.site.site import Receivers
from edge.site.velocity import SH, SV, P, S
from firmware_bridge.errors import SiteError
from tests.calibration.test_traveltimes import LAYERS, model, places
from tests.support.scenes import small_site, with_settings

FAN_DEG = 0.2  # half the angle between two of the rays that are traced
phases = st.sampled_from([P, SH, SV])


def trace(rock, source_m, receiver_m, phase=P):
    """The time, the azimuth and the take-off angle of one ray."""
    receivers = Receivers.vertical(("R",), np.reshape(receiver_m, (1, 3)).astype(float))
    return np.ravel(trace_layers(rock, receivers, np.reshape(source_m, (1, 3)).astype(float), phase))


def direction(azimuth_deg, take_off_deg):
    """Unit vectors: east, north, down."""
    azimuth, take_off = np.radians([azimuth_deg, take_off_deg])
    return np.stack([np.sin(take_off) * np.sin(azimuth), np.sin(take_off) * np.cos(azimuth), np.cos(take_off)], axis=-1)


def degrees_between(first, second):
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(first, second), axis=-1), (first * second).sum(axis=-1)))


@pytest.mark.parametrize(
    ("receiver_m", "azimuth_deg", "take_off_deg"),
    [
        ((100, 0, 600), 90, 45),
        ((0, -100, 500), 180, 90),
        ((-100, 100, 500 - 100 * 2**0.5), 315, 135),
        ((0, 0, 0), 0, 180),
    ],
)
def test_the_azimuth_is_from_north_and_the_angle_from_the_downward_vertical(receiver_m, azimuth_deg, take_off_deg):
    _, *angles_deg = trace(model([0], [4000]), (0, 0, 500), receiver_m)
    assert angles_deg == pytest.approx([azimuth_deg, take_off_deg], abs=FAN_DEG)


@given(places, places, phases)
def test_rays_in_a_uniform_medium_are_straight(source_m, receiver_m, phase):
    ray_m = (receiver_m - source_m)[0]
    assume(np.linalg.norm(ray_m) > 1)
    time_s, *angles_deg = trace(model([0, 400], [4000, 4000]), source_m, receiver_m, phase)
    assert degrees_between(direction(*angles_deg), ray_m) < FAN_DEG
    assert time_s == pytest.approx(np.linalg.norm(ray_m) / 4000 * (1 if phase == P else 1.8), abs=1e-5)


@given(st.floats(0, 80), phases)
def test_snells_law(lower_deg, phase):
    upper_deg = np.degrees(np.arcsin(np.sin(np.radians(lower_deg)) * 3000 / 5000))
    offset_m = 150 * np.tan(np.radians(upper_deg)) + 100 * np.tan(np.radians(lower_deg))
    rock, shallow_m, deep_m = model([0, 200], [3000, 5000]), (0, 0, 50), (offset_m, 0, 300)
    assert trace(rock, shallow_m, deep_m, phase)[2] == pytest.approx(upper_deg, abs=FAN_DEG)
    assert trace(rock, deep_m, shallow_m, phase)[2] == pytest.approx(180 - lower_deg, abs=FAN_DEG)


@pytest.mark.parametrize("phase", [P, SH, SV])
def test_a_head_wave_leaves_at_the_critical_angle(phase):
    critical_deg = np.degrees(np.arcsin(3000 / 5000))
    fast_below, fast_above = model([0, 200], [3000, 5000]), model([0, 200], [5000, 3000])
    assert trace(fast_below, (0, 0, 150), (2000, 0, 50), phase)[2] == pytest.approx(critical_deg)
    assert trace(fast_above, (0, 0, 250), (2000, 0, 350), phase)[2] == pytest.approx(180 - critical_deg)
    assert trace(fast_below, (0, 0, 150), (100, 0, 50), phase)[2] == pytest.approx(135, abs=FAN_DEG)  # still direct


def test_from_an_interface_a_ray_leaves_through_the_layer_that_it_enters():
    rock = model([0, 200], [3000, 5000])
    assert trace(rock, (0, 0, 200), (50, 0, 50 * (4 - 3**0.5)))[2] == pytest.approx(150, abs=FAN_DEG)
    assert trace(rock, (0, 0, 200), (50, 0, 250))[2] == pytest.approx(45, abs=FAN_DEG)


@given(places, places, phases)
def test_a_ray_leaves_down_the_gradient_of_the_traveltime(source_m, receiver_m, phase):
    step_m = 2.0
    assume(np.linalg.norm(source_m - receiver_m) > 100)
    assume(np.abs(source_m[0, 2] - LAYERS.top_m).min() > step_m)
    ahead, behind = (
        np.array([trace(LAYERS, source_m + sign * step_m * axis, receiver_m, phase) for axis in np.eye(3)])
        for sign in (1, -1)
    )
    leaving = direction(*trace(LAYERS, source_m, receiver_m, phase)[1:])
    nearby = np.vstack([ahead, behind])
    assume(degrees_between(direction(nearby[:, 1], nearby[:, 2]), leaving).max() < 3)  # no other wave overtakes it
    assert degrees_between(behind[:, 0] - ahead[:, 0], leaving) < 1


def sv_wavefront(epsilon, delta):
    """Phase angles and points of the SV wavefront after a second, from Thomsen's (1986) exact phase velocity."""
    angle = np.linspace(0, np.pi / 2, 20001)
    f, sine2 = 1 - 1 / 1.8**2, np.sin(angle) ** 2
    root = np.sqrt((1 + 2 * epsilon * sine2 / f) ** 2 - 2 * (epsilon - delta) * np.sin(2 * angle) ** 2 / f)
    speed = 4000 * np.sqrt(1 + epsilon * sine2 - f / 2 - f / 2 * root)
    slope = np.gradient(speed, angle)
    return angle, speed * np.sin(angle) + slope * np.cos(angle), speed * np.cos(angle) - slope * np.sin(angle)


@pytest.mark.parametrize(("epsilon", "delta", "branches"), [(0.15, 0.05, 1), (0.05, 0.1, 1), (0.4, -0.05, 3)])
def test_sv_is_the_first_branch_of_the_exact_wavefront(epsilon, delta, branches):
    phase_angle, east_m, down_m = sv_wavefront(epsilon, delta)
    most_branches = 0
    for ray_angle in np.radians(np.arange(5, 90, 5)):
        crossings = np.flatnonzero(np.diff(np.arctan2(east_m, down_m) > ray_angle))
        first = crossings[np.hypot(east_m, down_m)[crossings].argmax()]
        receiver_m = np.array([east_m[first], 0, down_m[first]]) / 10
        time_s, _, take_off_deg = trace(model([0], [4000], (epsilon, delta, 0.3)), (0, 0, 0), receiver_m, SV)
        assert time_s == pytest.approx(0.1, abs=1e-5)
        assert take_off_deg == pytest.approx(np.degrees(phase_angle[first]), abs=0.5)
        most_branches = max(most_branches, len(crossings))
    assert most_branches == branches


def test_sv_is_refused_where_its_wavefront_folds_on_an_axis():
    rock = model([0], [4000], (0, 0.3, 0))
    assert trace(rock, (0, 0, 0), (0, 0, 400), SH)[0] == pytest.approx(0.18)
    with pytest.raises(SiteError, match="layer from 0 m, delta lies so far above epsilon"):
        trace(rock, (0, 0, 0), (0, 0, 400), SV)


def test_p_and_sh_have_the_times_of_the_tables_and_sv_has_its_own():
    site = small_site(levels=2)
    thomsen = np.outer([0.2, 0.1, 0.25], np.ones(len(site.model.top_m)))
    static_s = np.random.default_rng(0).uniform(-0.01, 0.01, site.receivers.static_s.shape)
    site = replace(
        site, model=replace(site.model, thomsen=thomsen), receivers=replace(site.receivers, static_s=static_s)
    )
    tables = site_tables(site)
    sources_m = np.random.default_rng(1).uniform(*site.volume_m, (1100, 3))  # more than are traced at once
    times_s = tables.times(sources_m)
    assert np.abs(tables.trace(sources_m, P).time_s - times_s[:, P]).max() < 2e-4
    assert np.abs(tables.trace(sources_m, SH).time_s - times_s[:, S]).max() < 2e-4
    assert np.median(tables.trace(sources_m, SV).time_s - times_s[:, S]) > 0.005  # SH is the faster along the layers
    assert tables.trace(sources_m[:0], SV).take_off_deg.shape == (0, 2)


def gradient_medium(source_m, receiver_m, speed_m_s, gradient_per_s=2.0):
    """The exact traveltimes where the velocity grows in proportion to the depth below 1800 m."""
    source_m_s, receiver_m_s = (speed_m_s + gradient_per_s * (end[..., 2] - 1800) for end in (source_m, receiver_m))
    distance_m2 = np.square(source_m - receiver_m).sum(axis=-1)
    return np.arccosh(1 + gradient_per_s**2 * distance_m2 / (2 * source_m_s * receiver_m_s)) / gradient_per_s


@pytest.mark.parametrize("grid_type", ["TIME", "TIME2D"])
def test_nonlinloc_grids_give_the_angles_of_circular_rays(tmp_path, grid_type):
    site, speeds_m_s = small_site(levels=3), (4000, 2300)
    low_m, high_m = site.volume_m  # the grids end where the volume does
    origin_m = low_m if grid_type == "TIME" else np.array([0, 0, low_m[2]])
    shape = np.ceil((high_m - low_m) / 10).astype(int) + 1
    if grid_type == "TIME2D":
        shape[:2] = 1, 100
    for name, receiver_m in zip(site.receivers.names, site.receivers.position_m, strict=True):
        nodes_m = origin_m + 10.0 * np.moveaxis(np.indices(shape), 0, -1)
        if grid_type == "TIME2D":
            nodes_m[..., :2] += receiver_m[:2]
        grid_line = " ".join(map(str, [*shape, *origin_m / 1e3, 0.01, 0.01, 0.01, grid_type, "FLOAT"]))
        station_line = " ".join(map(str, [name, *receiver_m / 1e3]))
        for letter, speed_m_s in zip("PS", speeds_m_s, strict=True):
            (tmp_path / f"rock.{letter}.{name}.time.hdr").write_text(f"{grid_line}\n{station_line}\n")
            gradient_medium(nodes_m, receiver_m, speed_m_s).astype("<f4").tofile(
                tmp_path / f"rock.{letter}.{name}.time.buf"
            )
    gridded = with_settings(site, model=site.settings.model.model_copy(update={"grids": str(tmp_path / "rock")}))
    tables = site_tables(gridded)

    sources_m = np.vstack([np.random.default_rng(0).uniform(low_m, high_m, (50, 3)), low_m, high_m])
    ray_m = site.receivers.position_m - sources_m[:, None]
    offset_m = np.linalg.norm(ray_m[..., :2], axis=-1)
    for phase, speed_m_s in (P, speeds_m_s[P]), (SH, speeds_m_s[S]), (SV, speeds_m_s[S]):
        # A ray is an arc of a circle, whose centre lies at the depth where the velocity would be zero.
        below_centre_m = sources_m[:, 2:] - (1800 - speed_m_s / 2)
        to_centre_m = (offset_m**2 + (below_centre_m + ray_m[..., 2]) ** 2 - below_centre_m**2) / (2 * offset_m)
        take_off_deg = np.degrees(np.arctan2(below_centre_m, to_centre_m))
        azimuth_deg = np.degrees(np.arctan2(ray_m[..., 0], ray_m[..., 1]))
        traced = tables.trace(sources_m, phase)
        miss_deg = degrees_between(direction(*traced[1:]), direction(azimuth_deg, take_off_deg))
        assert miss_deg[:-2].max() < 1
        assert miss_deg[-2:].max() < 2  # at a corner of the grid the differences are one-sided
        exact_s = gradient_medium(sources_m[:, None], site.receivers.position_m, speed_m_s)
        assert np.abs(traced.time_s - exact_s).max() < 1e-4

    outside_m = np.array([high_m + 500, low_m])  # beyond the grids, the layers are used
    assert tables.trace(outside_m, P).take_off_deg[0] == pytest.approx(
        site_tables(site).trace(outside_m, P).take_off_deg[0]
    )


def test_the_tables_incidence_is_that_of_the_straight_ray_in_uniform_anisotropic_rock(tmp_path):
    site = replace(small_site(), model=model([0], [4000], (0.3, 0.08, 0.25)))
    sources_m = np.array([(300.0, 0, depth_m) for depth_m in (1750, 1815, 1950)])
    to_source_m = sources_m[:, None] - site.receivers.position_m
    straight = to_source_m[..., 2] / np.linalg.norm(to_source_m, axis=-1)
    cosines = site_tables(site, tmp_path).cos_incidence(sources_m)
    assert np.abs(cosines - straight[:, None]).max() < 0.02
