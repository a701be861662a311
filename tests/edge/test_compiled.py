"""The loops in C, each against its form in numpy; and how they are built."""

import subprocess
import sys
from contextlib import contextmanager
from functools import cache, partial
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibration.traveltimes.cache import site_tables
from edge.kernels import calls
from edge.kernels.library import load_library
from edge.numerics import running_max
from edge.processing.detection.association.characteristic_function import max_pooled
from edge.processing.detection.association.stacking import GridAssociator, _stack_arrivals
from edge.processing.location.misfit import MisfitTerms
from edge.processing.location.observations import Observations, with_other_s
from edge.processing.location.split_timing import SplitTiming
from edge.processing.waveforms.filters import Filter
from edge.processing.waveforms.traces import cut
from edge.site import band
from tests.support.scenes import assert_same_places, locate, small_site
from tests.support.shale import in_shale

seeds, layouts = st.integers(0, 2**32), st.sampled_from(["vertical", "deviated", "surface"])


@contextmanager
def plain():
    with patch.object(calls, "compiled", lambda: None):
        yield


def both(work):
    """What it gives in C, and in numpy."""
    assert calls.compiled(), "these tests need a C compiler"
    quick = work()
    with plain():
        return quick, work()


@cache
def site_of(layout):
    site = small_site(layout=layout, levels=12)
    return site, site_tables(site)


def points_in(site, rng, count):
    """In the volume, in the region, far beyond it, and on a receiver."""
    boxes = site.volume_m, site.region_m, 9 * site.region_m
    return np.vstack([*(rng.uniform(*box, (count, 3)) for box in boxes), site.receivers.position_m[:1]])


@given(seeds, layouts)
def test_rays(seed, layout):
    site, tables = site_of(layout)
    points = points_in(site, np.random.default_rng(seed), 5)
    quick, slow = both(lambda: tables.rays(points))
    assert np.allclose(quick.time_s, slow.time_s, atol=2e-6)
    assert np.allclose([quick.east_m, quick.north_m], [slow.east_m, slow.north_m], atol=1e-3)
    assert (
        np.mean(quick.cos_incidence == slow.cos_incidence) > 0.95
    )  # a point on a node may be given the cell on either side


def test_a_point_that_is_no_number_reads_nothing_outside_the_tables():
    _, tables = site_of("vertical")
    assert np.isfinite(tables.fine.rays(np.array([[np.nan] * 3, [np.inf] * 3, [-np.inf] * 3])).time_s).all()


@given(seeds, layouts, st.sampled_from([(1, 1), (0.5, 0.8), (0, 1), (1, 0)]), st.sampled_from([0.0, 5.0, 300.0]))
def test_misfits(seed, layout, shares, blur_m):
    (site, tables), rng = site_of(layout), np.random.default_rng(seed)
    rays, shape = tables.rays(points_in(site, rng, 50)), (2, len(site.receivers.names))
    used = rng.random(shape) < np.array(shares)[:, None]
    used[int(np.argmax(shares)), 0] = True
    axis = rng.normal(size=(*shape, 3))
    axis /= np.linalg.norm(axis, axis=-1, keepdims=True)
    time_s = np.where(used, 1 + rays.time_s[..., 0] + rng.normal(0, 2e-3, shape), np.nan)
    terms = MisfitTerms(
        Observations(used, time_s, rng.uniform(1e-3, 5e-3, shape), 1e-3, axis, rng.uniform(0.02, 1, shape))
    )
    quick, slow = both(lambda: terms.timing(rays, np.full(2, blur_m / 3000)))
    assert np.allclose(quick[0], slow[0], atol=1e-4) and np.allclose(quick[1], slow[1], rtol=2e-3, atol=0.02)
    assert np.allclose(*both(lambda: terms.polarization(rays, blur_m)), rtol=1e-4, atol=1e-4)


@cache
def associator():
    site, tables = site_of("vertical")
    return GridAssociator(tables, site.reach_m, 1000.0, np.array([2.0, 3.0]))


@given(seeds, st.integers(0, 300))
def test_stacks(seed, first):
    rng = np.random.default_rng(seed)
    cf = rng.random((12, 2, 400), np.float32) * (rng.random((12, 2, 1)) < 0.8)
    assert np.array_equal(*both(lambda: associator()._coarse_stack(cf, first)))
    p_at = rng.integers(-60, 430, (12, 30)) + rng.uniform(-0.4, 0.4, (12, 30))
    arrivals = np.array([p_at, p_at + rng.choice([5, 13, 15, 40], p_at.shape)], np.float32)
    assert np.allclose(*both(lambda: _stack_arrivals(cf, arrivals, np.array([-6, -1, 0, 2, 6]))))


@cache
def shale():
    site = in_shale(site_of("vertical")[0], np.random.default_rng(1))
    return site, site_tables(site)


@given(seeds, st.sampled_from([0, 1]), st.sampled_from([0, 0.5, 1]), st.sampled_from([0.0, 5.0, 300.0]))
def test_split_timing(seed, p_share, second_share, blur_m):
    (site, tables), rng = shale(), np.random.default_rng(seed)
    rays = tables.rays(points_in(site, rng, 200))
    used = rng.random((2, 12)) < [[p_share], [0.8]]
    used[1, 0] = True
    axis = rng.normal(size=(2, 12, 3))
    axis /= np.linalg.norm(axis, axis=-1, keepdims=True)
    time_s = np.where(used, 1 + rays.time_s[..., 0] + rng.normal(0, 2e-3, used.shape), np.nan)
    observations = Observations(used, time_s, np.full((2, 12), 2e-3), 1e-3, axis, rng.uniform(0.02, 1, (2, 12)))
    second_s = np.where(rng.random(12) < second_share, time_s[1] + rays.sv_delay_s[:, 0], np.nan)
    timing = SplitTiming(with_other_s(observations, 1.0, second_s, np.full(12, 2e-3), np.ones(2)), 350.0)
    (_, quick), (_, slow) = both(lambda: timing(rays, np.full(2, blur_m / 3000)))
    assert np.isclose(quick, slow, rtol=5e-3, atol=0.05).mean() > 0.97  # a tie may go to either wave


@cache
def associator_in_shale():
    site, tables = shale()
    return GridAssociator(tables, site.reach_m, 1000.0, np.array([2.0, 3.0]))


@given(seeds, st.integers(0, 300))
def test_stacks_of_two_s_waves(seed, first):
    rng = np.random.default_rng(seed)
    cf = rng.random((12, 2, 400), np.float32) * (rng.random((12, 2, 1)) < 0.8)
    assert np.array_equal(*both(lambda: associator_in_shale()._coarse_stack(cf, first)))
    p_at = rng.integers(-60, 430, (12, 30)) + rng.uniform(-0.4, 0.4, (12, 30))
    arrivals = np.array([p_at, p_at + 40, p_at + rng.choice([60, 90, -1000], p_at.shape)], np.float32)
    assert np.allclose(*both(lambda: _stack_arrivals(cf, arrivals, np.array([-6, -1, 0, 2, 6]))))


@given(seeds, st.integers(1, 90), st.integers(0, 120))
def test_running_max(seed, length, reach):
    values = np.random.default_rng(seed).normal(size=(3, 2, length)).astype(np.float32)[:, 1]
    assert np.array_equal(*both(lambda: running_max(values, reach)))


@given(seeds, st.integers(1, 90), st.tuples(*[st.integers(0, 120)] * 2), st.integers(0, 95), st.integers(1, 9))
def test_max_pooling(seed, length, reach, first, step):
    cf = np.random.default_rng(seed).random((3, 2, length + 5), np.float32)[..., 5:]
    assert np.array_equal(*both(lambda: max_pooled(cf, np.array(reach), first, step)))


@given(seeds, st.sampled_from([bool, np.float32, float]), st.integers(0, 90), st.sampled_from([(4,), (4, 3)]))
def test_cuts(seed, kind, length, rows):
    rng = np.random.default_rng(seed)
    whole, starts = rng.integers(0, 9, (*rows, 80)).astype(kind), np.append(rng.integers(-100, 100, 3), -(2**63))
    whole.flags.writeable = bool(seed % 2)
    for buffer in (whole, whole[..., 7:60], whole[::-1, ..., ::2]):
        assert np.array_equal(*both(partial(cut, buffer, starts, length)))


@given(seeds, st.integers(1, 4), st.integers(1, 199))
def test_filters(seed, order, split):
    samples = np.random.default_rng(seed).normal(size=(2, 3, 200))

    def in_two_parts():
        lowpass = Filter(band.butterworth(order, 0.1))
        return np.concatenate([lowpass.apply(part) for part in np.split(samples, [split], axis=-1)], axis=-1)

    assert np.allclose(*both(in_two_parts), atol=1e-9)


def test_arrays_that_do_not_fit_each_other_never_reach_c():
    with pytest.raises(ValueError, match="where one of"):
        calls.compiled().timing_misfit(np.zeros(3), np.ones(4), np.zeros((4, 10)), 2, 4.0)


def test_with_no_compiler_the_events_are_the_same(stage, pickers):
    with plain():
        assert_same_places(locate(stage.simulation, pickers), stage.rows, within_m=2)


def test_the_library_is_built_once_and_again_if_it_is_damaged(tmp_path, monkeypatch):
    build = f"import pathlib, edge.kernels.library as its; assert its.load_library(pathlib.Path({str(tmp_path)!r}))"
    subprocess.run([sys.executable, "-c", build], check=True)  # elsewhere, since a file in use must not be cut short
    (built,) = tmp_path.iterdir()
    whole = built.read_bytes()
    built.write_bytes(whole[:5000])
    monkeypatch.setenv("CC", "no-such-compiler")
    assert load_library(tmp_path) is None
    monkeypatch.delenv("CC")
    assert load_library(tmp_path).running_max
    monkeypatch.setenv("CC", "no-such-compiler")
    assert load_library(tmp_path).running_max


def test_a_cache_that_cannot_be_written_only_costs_time(tmp_path):
    (tmp_path / "file").touch()
    assert load_library(tmp_path / "file" / "kernels").running_max


@pytest.mark.parametrize("compiler", ["cc --no-such-flag", "true", "'"])
def test_a_compiler_that_fails_is_a_warning(tmp_path, monkeypatch, caplog, compiler):
    monkeypatch.setenv("CC", compiler)
    assert load_library(tmp_path) is None
    assert "the inner loops cannot be compiled" in caplog.text
