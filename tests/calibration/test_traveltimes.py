from dataclasses import replace

import numpy as np
import pytest
import skfmm
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from calibration.shots.calibrate import calibrate
from calibration.shots.report import report_text
from calibration.shots.table import Shot
from calibration.traveltimes.cache import site_tables
from calibration.traveltimes.layered import traveltimes
from edge.site.velocity import LayeredModel
from firmware_bridge.errors import SiteError
from firmware_bridge.files.recording import Recording
from tests.support.payloads import covariance, position
from tests.support.scenes import locate, small_site, with_settings

places = st.tuples(st.floats(-900, 900), st.floats(-900, 900), st.floats(0, 900)).map(lambda p: np.array([p]))


def model(tops, vp, thomsen=(0, 0, 0)):
    vp = np.array(vp, float)
    return LayeredModel(
        np.array(tops, float), np.stack([vp, vp / 1.8]), vp, np.stack([vp, vp]), np.outer(thomsen, np.ones(len(vp)))
    )


LAYERS = model([0, 200, 330, 600], [3000, 4400, 3700, 5000], (0.15, 0.05, 0.1))


@given(places, places)
def test_a_uniform_medium(a, b):
    assert traveltimes(model([0, 400], [4000, 4000]), a, b).ravel() == pytest.approx(
        np.linalg.norm(a - b) / 4000 * np.array([1, 1.8]), abs=1e-5
    )


@given(places, places)
def test_elliptical_anisotropy(a, b):
    across, down = np.linalg.norm((a - b)[0, :2]), (a - b)[0, 2]
    expected = [np.hypot(across / np.sqrt(1.4), down) / 4000, np.hypot(across / np.sqrt(1.2), down) / 4000 * 1.8]
    assert traveltimes(model([0], [4000], (0.2, 0.2, 0.1)), a, b).ravel() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("degrees", [10, 30, 45, 70])
def test_thomsens_weak_formula(degrees):
    sine, cosine = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    time = traveltimes(model([0], [4000], (0.04, -0.02, 0)), np.zeros((1, 3)), 300 * np.array([[sine, 0, cosine]]))[
        0, 0, 0
    ]
    assert time == pytest.approx(300 / 4000 / (1 - 0.02 * (sine * cosine) ** 2 + 0.04 * sine**4), abs=1e-4)


@given(st.floats(0, 3000))
def test_the_head_wave(offset):
    head = offset / 5000 + 260 * np.sqrt(1 / 3000**2 - 1 / 5000**2) if offset > 195 else np.inf
    time = traveltimes(model([0, 200], [3000, 5000]), np.array([[0, 0, 50.0]]), np.array([[offset, 0, 90]]))[0, 0, 0]
    assert time == pytest.approx(min(np.hypot(offset, 40) / 3000, head), abs=1e-5)


@given(places, places, places)
def test_reciprocity_and_the_triangle_inequality(a, b, c):
    assert traveltimes(LAYERS, a, b) == pytest.approx(traveltimes(LAYERS, b, a), abs=1e-6)
    assert (traveltimes(LAYERS, a, b) <= traveltimes(LAYERS, a, c) + traveltimes(LAYERS, c, b) + 2e-5).all()


def test_against_fermats_principle():
    thickness, speed = np.array([150, 130, 270, 100]), np.array([3000, 4400, 3700, 5000])
    least = (
        minimize(
            lambda x: 1e3 * (np.hypot(np.diff([0, *x, 500]), thickness) / speed).sum(), [100, 200, 300], tol=1e-9
        ).fun
        / 1e3
    )
    assert traveltimes(model([0, 200, 330, 600], speed), np.array([[0, 0, 50.0]]), np.array([[500, 0, 700.0]]))[
        0, 0, 0
    ] == pytest.approx(least, abs=1e-5)


def test_tables_against_fast_marching():
    site, step = small_site(), 0.25
    depth, offset = np.meshgrid(np.arange(1600, 2010, step) + step / 2, np.arange(-10, 600, step), indexing="ij")
    rng = np.random.default_rng(0)
    rows, columns = rng.integers(450, 1550, 3000), rng.integers(500, 2400, 3000)
    points = np.stack([offset[rows, columns], np.zeros(3000), depth[rows, columns]], axis=1)
    for phase, speed in enumerate(site.model.speed_m_s):
        level = site.receivers.position_m[-2, 2]
        marched = skfmm.travel_time(np.hypot(offset, depth - level) - 3, speed[site.model.layer_at(depth)], step)
        expected = marched[rows, columns] + 3 / speed[site.model.layer_at(level)]
        assert np.abs(site_tables(site).times(points)[:, phase, -2] - expected).max() < 1e-4


def test_the_cache_is_reused_keyed_and_mended(tmp_path):
    site, point = small_site(), np.array([[300.0, 0, 1850]])
    times = site_tables(site, tmp_path).times(point)
    assert isinstance(site_tables(site, tmp_path).fine.time_s.base, np.memmap)
    faster = replace(site, model=replace(site.model, speed_m_s=2 * site.model.speed_m_s))
    assert site_tables(faster, tmp_path).times(point) == pytest.approx(times / 2, abs=5e-5)
    for path in tmp_path.rglob("*.npy"):
        path.write_bytes(path.read_bytes()[:5000])
    assert (site_tables(site, tmp_path).times(point) == times).all()


@pytest.mark.parametrize("part", ["time", "rise"])
@pytest.mark.parametrize(
    ("share", "damage"),
    [(0, b"\0" * 64), (0.5, b"\0" * 4096), (0.5, np.random.default_rng(0).bytes(4096)), (0.99, b"\x55")],
    ids=["header", "zeros", "garbage", "one byte"],
)
def test_a_damaged_table_is_built_again(tmp_path, caplog, part, share, damage):
    site_tables(small_site(), tmp_path)
    sound = {path: path.read_bytes() for path in tmp_path.rglob("*.npy")}
    expected = np.array(site_tables(small_site(), tmp_path).fine.time_s)
    for path in tmp_path.rglob(f"*.{part}.npy"):
        with path.open("r+b") as file:
            file.seek(int(share * path.stat().st_size))
            file.write(damage)
    assert (site_tables(small_site(), tmp_path).fine.time_s == expected).all()
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.npy")} == sound
    assert "traveltime table is damaged" in caplog.text


def test_nonlinloc_grids(stage, pickers, tmp_path):
    site, shape = stage.simulation.site, (58, 62, 34)
    nodes = np.indices(shape).reshape(3, -1).T * 10.0 + [60, -300, 1690]
    times = site_tables(site).times(nodes)
    for r, (name, place) in enumerate(zip(site.receivers.names, site.receivers.position_m / 1e3, strict=True)):
        for phase, letter in enumerate("PS"):
            header = "58 62 34 0.06 -0.3 1.69 0.01 0.01 0.01 TIME FLOAT\n{} {} {} {}\nTRANSFORM NONE\n".format(
                name, *place
            )
            (tmp_path / f"rock.{letter}.{name}.time.hdr").write_text(header)
            times[:, phase, r].astype("<f4").tofile(tmp_path / f"rock.{letter}.{name}.time.buf")
    gridded = with_settings(site, model=site.settings.model.model_copy(update={"grids": str(tmp_path / "rock")}))
    points = np.random.default_rng(0).uniform(*site.volume_m, (200, 3))
    assert np.abs(site_tables(gridded).times(points) - site_tables(site).times(points)).mean() < 1e-4
    for row, layered in zip(locate(stage.simulation, pickers, site=gridded), stage.rows, strict=True):
        # Grids hold no angles, so polarization is compared with straight rays, which moves an event within its error.
        assert (np.abs(position(row) - position(layered)) < np.sqrt(np.diag(covariance(layered)))).all()
    shots = [Shot(str(i), np.array(event.position_m), event.time_ns) for i, event in enumerate(stage.simulation.truth)]
    result = calibrate(gridded, shots[:3], Recording([stage.recording]), pickers, 0.3, lambda *_: None)
    assert result.after.posterior is None and "The grids give the traveltimes" in report_text(result)
    assert len(result.shots) == 3 and result.after.model.speed_m_s == pytest.approx(site.model.speed_m_s)
    with pytest.raises(SiteError, match="does not hold the whole volume"):
        site_tables(with_settings(gridded, volume=site.settings.volume.model_copy(update={"depth_m": (1700, 2500)})))
    (tmp_path / "rock.S.R03.time.buf").write_bytes(b"")
    with pytest.raises(SiteError, match=r"rock\.S\.R03\.time\.buf"):
        site_tables(gridded)
