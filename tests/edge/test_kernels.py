"""The quick forms of the inner loops, each against a plain one. `test_compiled.py` holds C against numpy."""

import shutil
import subprocess
import sys
from dataclasses import fields

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage, signal, special
from scipy.spatial.transform import Rotation

from calibration.traveltimes.cache import site_tables
from edge import numerics
from edge.inference import pickers as loading
from edge.inference.backend import is_int8_faster
from edge.inference.bundle import DEFAULT, open_bundle
from edge.processing.location import misfit
from edge.processing.location.observations import Observations
from edge.processing.waveforms.filters import Filter
from edge.processing.waveforms.traces import Traces, cut
from edge.site import band
from edge.site.site import _rotations
from edge.site.tables import Tables
from export.bundling.writer import write_manifest
from firmware_bridge.alignment.render import render, render_all
from firmware_bridge.frames import NS, Channel, Frame
from tests.support.payloads import compare
from tests.support.scenes import locate, small_site

seeds = st.integers(0, 2**32)


@given(seeds, st.integers(1, 90), st.integers(0, 40))
def test_the_small_tools_are_scipys(seed, length, reach):
    values = np.random.default_rng(seed).normal(size=(3, length))
    assert (numerics.running_max(values, reach) == ndimage.maximum_filter1d(values, 2 * reach + 1)).all()
    mean = ndimage.uniform_filter1d(values, reach + 1, mode="constant")
    assert numerics.running_mean(values, (reach + 1) // 2, reach // 2) == pytest.approx(mean)
    assert numerics.median(values) == np.median(values)
    assert (numerics.medians(values) == np.median(values, axis=-1)).all()
    assert numerics.expit(9 * values) == pytest.approx(special.expit(9 * values), abs=1e-12)
    assert numerics.fast_length(length * (reach + 1)) == fft.next_fast_len(length * (reach + 1), real=True)
    angles = np.linalg.norm(values.T, axis=1)
    assert _rotations(values.T / angles[:, None], angles) == pytest.approx(Rotation.from_rotvec(values.T).as_matrix())


@given(seeds, st.integers(1, 60), st.sampled_from([0, 20]))
def test_a_cut_holds_each_receivers_own_samples_and_zeros_beyond(seed, length, beyond):
    rng = np.random.default_rng(seed)
    buffer, starts = rng.normal(size=(4, 3, 130))[..., 5:125:2], rng.integers(-beyond, 61 - length + beyond, 4)
    longer = np.pad(buffer, ((0, 0), (0, 0), (20, 20)))
    expected = [its[:, 20 + start : 20 + start + length] for its, start in zip(longer, starts, strict=True)]
    assert np.array_equal(cut(buffer, starts, length), expected)


@given(seeds, st.sampled_from([0, 0.01, 0.3, 1]), st.integers(0, 70), st.integers(0, 70))
def test_the_samples_near_gaps_are_those_within_reach_of_one(seed, share, after, before):
    missing = np.random.default_rng(seed).random((3, 150)) < share
    traces = Traces(**dict.fromkeys(its.name for its in fields(Traces)) | {"present": ~missing})
    expected = [missing[:, max(at - after, 0) : at + before + 1].any(axis=1) for at in range(150)]
    assert np.array_equal(traces.near_gaps(after, before), np.transpose(expected))


@given(seeds, st.integers(1, 4), st.sampled_from([0.002, 0.02, 0.175]), st.booleans(), st.integers(1, 299))
def test_the_filters_are_scipys(seed, order, corner, high, split):
    samples = np.random.default_rng(seed).normal(size=(2, 3, 300))
    expected = signal.sosfilt(signal.butter(order, corner, "high" if high else "low", fs=1, output="sos"), samples)
    quick = Filter(band.butterworth(order, corner, high))
    found = np.concatenate([quick.apply(samples[..., :split]), quick.apply(samples[..., split:])], axis=-1)
    assert np.abs(found - expected).max() < 1e-9


@given(seeds, st.sampled_from([500.0, 2000.0, 3333.0, 8000.0]), st.integers(30, 3000))
def test_channels_rendered_together_are_as_when_alone(seed, rate_hz, size):
    rng, channels = np.random.default_rng(seed), []
    for fault in ("none", "none", "late", "gap", "stuck", "railed", "nan", "dead", "absent"):
        samples = np.rint(rng.normal(0, 5000, round(rate_hz)))
        middle = round(0.4 * rate_hz)
        if fault in ("stuck", "railed", "nan"):
            samples[middle : middle + 35] = {"stuck": 7, "railed": 60000, "nan": np.nan}[fault]
        samples = np.full_like(samples, 7) if fault == "dead" else samples
        whole = Frame(Channel("", fault, "", "Z"), 100 * NS + 123_456 * (fault == "late"), rate_hz, samples)
        frames = [whole.part(first, first + size) for first in range(0, len(samples), size)]
        gapped = [whole.part(0, middle), whole.part(middle + 9)]
        channels.append({"absent": [], "gap": gapped}.get(fault, frames))
    values, clipped = render_all(channels, 200_512, 512, 2000)
    for row, frames in enumerate(channels[:-1]):
        expected, rails = render(frames, 200_512, 512, 2000)
        assert values[row] == pytest.approx(expected, nan_ok=True, abs=40)  # a 512th of a sample
        assert clipped[row].any() == (rails is not None) == (row == 5)
    assert np.isnan(values[-1]).all()


@given(seeds, st.sampled_from([0, 1, 3, 9]), st.sampled_from([0, 3000]))
def test_zeros_in_a_quiet_channel_are_gaps_together_as_when_alone(seed, zeros, level):
    samples = np.rint(np.random.default_rng(seed).normal(0, 8, 2000))
    samples[700:900] += level * np.hanning(200)
    samples[800 : 800 + zeros] = 0
    frames = [Frame(Channel("", "quiet", "", "Z"), 100 * NS, 2000.0, samples)]
    (together,), _ = render_all([frames], 200_512, 512, 2000)
    assert together == pytest.approx(render(frames, 200_512, 512, 2000)[0], nan_ok=True, abs=1)
    assert np.isnan(together).any() == (zeros == 9)


def plain_timing(seen, times_s):
    """One point's origin time and misfit from one phase, pick by pick."""
    picks = [(t - travel, s) for t, travel, s in zip(seen.time_s[0], times_s, seen.sigma_s[0], strict=True)]
    picks = [pick for pick, used in zip(picks, seen.is_picked[0], strict=True) if used]
    origin = np.average([delay for delay, _ in picks], weights=[sigma**-2 for _, sigma in picks])
    for _ in range(2):
        trust = [1 / (4 * sigma**2 + (delay - origin) ** 2) for delay, sigma in picks]
        origin = np.average([delay for delay, _ in picks], weights=trust)
    return origin, sum(2.5 * np.log1p(((delay - origin) / sigma) ** 2 / 4) for delay, sigma in picks)


@given(seeds)
def test_the_misfit_of_many_points_is_that_of_each(seed):
    site, rng = small_site(), np.random.default_rng(seed)
    tables, points = site_tables(site), np.vstack([rng.uniform(*box, (4, 3)) for box in (site.volume_m, site.region_m)])
    rays, plain = tables.rays(points), Tables.rays(tables, points)
    assert rays.time_s == pytest.approx(plain.time_s) and rays.cos_incidence == pytest.approx(plain.cos_incidence)
    used, shape = np.array([np.arange(8) != rng.integers(10), np.zeros(8, bool)]), (2, 8)
    axis = rng.normal(size=(*shape, 3))
    axis /= np.linalg.norm(axis, axis=-1, keepdims=True)
    seen = Observations(
        used, rng.uniform(1, 1.02, shape), rng.uniform(1e-3, 5e-3, shape), 1e-3, axis, rng.uniform(0.05, 0.3, shape)
    )
    expected = np.array([plain_timing(seen, times[0]) for times in tables.times(points)]).T
    assert np.array(misfit.Timing(seen)(rays, np.zeros(2))) == pytest.approx(expected, rel=2e-3, abs=1e-5)
    as_s, costs = seen.exchanged(), []
    for point, rises in zip(points, tables.cos_incidence(points), strict=True):
        level = site.receivers.position_m[:, :2] - point[:2]
        level *= (np.sqrt(1 - rises[1] ** 2) / np.linalg.norm(level, axis=1))[:, None]
        along = (np.column_stack([level, rises[1]]) * as_s.axis[1]).sum(axis=1)
        variance = as_s.spread[1] ** 2 + 0.09**2 + (0.25 * as_s.axis[1, :, 2]) ** 2
        costs.append(misfit.student(along**2 / variance)[as_s.is_picked[1]].sum())
    assert misfit.Polarization(as_s)(rays, 0.0) == pytest.approx(costs, rel=2e-3)


def test_whole_numbers_give_the_events_of_floats(stage, pickers, monkeypatch):
    assert [member.int8 for member in pickers.members] == [is_int8_faster()] * 3
    monkeypatch.setattr(loading, "is_int8_faster", lambda: not is_int8_faster())
    other = loading.load_pickers(open_bundle(), "cpu")
    assert not (is_int8_faster() and other.members[0].int8)
    comparison = compare(stage.rows, locate(stage.simulation, other))
    assert len(comparison.pairs) == len(comparison.reference) == 6
    assert max(np.abs(comparison.pick_errors_s(phase)[:, 0]).max() for phase in "PS") < 0.5 / 2000
    errors_m = [[row[f"sigma_{axis}_m"] for axis in ("east", "north", "depth")] for row in stage.rows]
    assert (np.abs(comparison.offsets_m()) < errors_m).all()


def test_a_wrong_graph_in_whole_numbers_gives_way_to_the_float(tmp_path, monkeypatch):
    monkeypatch.setattr(loading, "is_int8_faster", lambda: True)
    folder, manifest = shutil.copytree(DEFAULT, tmp_path / "bundle"), open_bundle().manifest
    (folder / "mdnet-1.int8.onnx").write_bytes(b"no graph")
    monkeypatch.setattr(loading, "_INT8_TOLERANCE", 1e-6)  # which the other two cannot meet
    bundle = write_manifest(folder, manifest.networks, manifest.errors, manifest.judge)
    assert not any(member.int8 for member in loading.load_pickers(bundle, "cpu").members)


def test_the_pipeline_does_without_scipy():
    code = "import sys, fracbox.cli, fracbox.jobs, fracbox.live; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
