"""The parts of the stack, each against what theory says of it."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import onnx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibration.synthetics.surface_sites import SurfacePlan, surface_site, without_statics
from calibration.traveltimes.cache import site_tables
from edge.catalogue.mechanisms import mechanism_of_tensor, unit_tensor
from edge.catalogue.records import FocalMechanism
from edge.inference.bundle import open_bundle
from edge.inference.stack_graph import STACK_GRAPH, StackGraph
from edge.kernels import calls
from edge.processing.context import most_picked_receivers
from edge.processing.detection.stack.geometry import StackGeometry, split_into_patches
from edge.processing.detection.stack.matched_filter import REACH, MatchedFilter, causal_attenuation, pulse_spectrum
from edge.processing.detection.stack.scan import stack_energy
from edge.processing.detection.stack.settings import STACK
from edge.processing.detection.stack.significance import FalseRate, chance_of_share
from edge.processing.waveforms.conditioner import BLOCK
from edge.site.array import Array
from edge.site.channel_table import VERTICAL, ChannelTable
from edge.site.response import Response
from edge.site.sensors import Quantity, SensorChannel, Sensors
from edge.site.settings import Stack
from edge.site.stacking import is_stacked, spread_evenly, subarray_receivers
from export.bundling.stack_graph import stack_graph

seeds = st.integers(0, 2**32)
GRID_HZ = 343
BAND_HZ = (10.0, 60.0)


def scan_inputs(seed):
    rng = np.random.default_rng(seed)
    nodes, patches, size, count = rng.integers(1, [40, 9, 6, 70])
    traces = rng.standard_normal(2000, np.float32)
    starts = rng.integers(1900, size=(nodes, patches, size), dtype=np.int32)
    return traces, starts, rng.standard_normal((nodes, patches, 6), np.float32), int(count)


@given(seeds)
def test_the_scan_is_the_same_in_c_in_numpy_and_as_a_graph(seed):
    traces, starts, projection, count = inputs = scan_inputs(seed)
    sums = traces[starts[..., None] + np.arange(count)].sum(axis=2)
    expected = np.square(np.einsum("npk,npt->nkt", projection, sums)).sum(axis=1)
    assert calls.compiled()
    results = [stack_energy(*inputs), StackGraph("cpu", len(traces), starts.shape[1:], 100_000).energy(*inputs)]
    with patch.object(calls, "compiled", lambda: None):
        results.append(stack_energy(*inputs))
    for result in results:
        np.testing.assert_allclose(result, expected, rtol=1e-3, atol=1e-3)


def test_the_compiled_scan_never_reads_outside_its_traces():
    traces, starts, projection, _ = scan_inputs(0)
    with pytest.raises(ValueError, match="outside its traces"):
        stack_energy(traces, starts, projection, len(traces))


def test_the_shipped_graph_is_the_one_that_its_source_gives():
    assert onnx.load(STACK_GRAPH) == stack_graph()


@given(seeds, st.integers(1, 200), st.integers(1, 32))
def test_patches_hold_each_receiver_once_and_are_of_nearly_one_size(seed, receivers, count):
    position_m = np.random.default_rng(seed).integers(0, 5, (receivers, 3)).astype(float)  # many share a position
    patches = split_into_patches(position_m, min(count, receivers))
    assert sorted(np.concatenate(patches)) == list(range(receivers))
    assert max(map(len, patches)) - min(map(len, patches)) <= 1
    assert len(set(spread_evenly(position_m, count))) == min(count, receivers)


@given(st.floats(0, 360), st.floats(1, 89), st.floats(-180, 180))
def test_a_double_couples_plane_gives_its_tensor_back(strike, dip, rake):
    tensor = unit_tensor(FocalMechanism(strike, dip, rake))
    found = mechanism_of_tensor(tensor[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]], 10.0)
    assert found.dip_deg >= dip - 0.1
    np.testing.assert_allclose(unit_tensor(replace(found, moment_tensor=None)), tensor, atol=0.01)


def test_attenuation_is_causal():
    impulse = np.fft.irfft(causal_attenuation(np.fft.rfftfreq(4096, 1e-3), t_star_s=0.02))
    assert 10 < impulse.argmax() < 25
    assert np.abs(impulse[-200:]).max() < 0.02 * impulse.max()


def filtered(counts, responses):
    table = ChannelTable.uniform([f"R{row}" for row in range(len(counts))], [VERTICAL])
    channels = tuple(SensorChannel(Quantity.VELOCITY, response=response) for response in responses)
    sensors = Sensors(table, channels, np.zeros((len(counts), 3, 3)), {}, (0, 1))
    matched = MatchedFilter(len(counts), GRID_HZ, BAND_HZ)
    blocks = [
        matched.add(block, sensors, np.ones(len(counts))) for block in np.hsplit(counts, counts.shape[1] // BLOCK)
    ]
    return np.hstack([output[:, :BLOCK] for output, _ in blocks])[:, REACH:], blocks[-1][1]


def test_the_matched_filter_brings_unlike_sensors_into_phase_and_measures_their_pulse():
    responses = Response.of_velocity(1e9), Response.of_velocity(3e9, 15.0), Response.of_acceleration(1e7)
    length, onset, area_m_s = 12 * BLOCK, 10 * BLOCK + 77, 2e-12
    frequency_hz = np.fft.rfftfreq(length, 1 / GRID_HZ)
    pulse = area_m_s * pulse_spectrum(frequency_hz, BAND_HZ[1]) * np.exp(-2j * np.pi * frequency_hz * onset / GRID_HZ)
    signal = np.fft.irfft([pulse * response.at(frequency_hz) for response in responses]) * GRID_HZ
    output, filters = filtered(signal + 1e6 + np.random.default_rng(0).standard_normal(signal.shape), responses)
    assert output[:, BLOCK:].argmax(axis=1).tolist() == [onset - BLOCK] * 3
    np.testing.assert_allclose(output[:, onset], area_m_s * filters.sensitivity, rtol=0.15)
    np.testing.assert_allclose(output[:, 2 * BLOCK : 9 * BLOCK].std(axis=1), 1, rtol=0.1)


def test_mains_hum_and_a_pumps_band_cost_a_trace_little_of_its_weight():
    rng = np.random.default_rng(1)
    noise = rng.standard_normal((3, 12 * BLOCK))
    frequency_hz = np.fft.rfftfreq(noise.shape[1], 1 / GRID_HZ)
    noise[1] += 10 * np.sin(2 * np.pi * 50 * np.arange(noise.shape[1]) / GRID_HZ)
    noise[2] += 30 * np.fft.irfft(np.fft.rfft(rng.standard_normal(noise.shape[1])) * (np.abs(frequency_hz - 14) < 4))
    _, filters = filtered(noise, [Response.of_velocity(1e9)] * 3)
    assert noise.std(axis=1)[1:].min() > 6 * noise[0].std()
    assert filters.sensitivity[1:].min() > 0.6 * filters.sensitivity[0]


def geometry_of(plan):
    site = surface_site(plan, 0)
    return StackGeometry(site, site_tables(site), np.arange(plan.receivers))


def test_the_threshold_gives_the_false_rate_that_is_asked_for():
    rate = FalseRate(geometry_of(SurfacePlan("star", 64)))
    thresholds = [rate.threshold(per_hour) for per_hour in (100, 0.5, 0.001)]
    assert 50 < thresholds[0] < thresholds[1] < thresholds[2] < 100
    np.testing.assert_allclose([rate.per_hour(energy) for energy in thresholds], [100, 0.5, 0.001], rtol=1e-3)


def test_a_band_that_would_need_too_many_nodes_is_lowered():
    usual = geometry_of(SurfacePlan("grid", 100))
    high = geometry_of(SurfacePlan("grid", 100, rate_hz=2000, band_hz=(10, 500)))
    assert usual.band_hz == (10, 60) and 60 < high.band_hz[1] < 200
    assert len(high.nodes_m) * (100 + 12 * 32) * high.grid_hz / 2 <= STACK.max_operations_per_s


@pytest.mark.parametrize(
    ("receivers", "enabled", "expected"), [(47, None, False), (48, None, True), (12, True, True), (300, False, False)]
)
def test_a_site_is_stacked_from_48_surface_receivers_unless_its_file_says_otherwise(receivers, enabled, expected):
    site = surface_site(SurfacePlan("grid", receivers), 0)
    site = replace(site, settings=site.settings.model_copy(update={"stack": Stack(enabled=enabled)}))
    assert is_stacked(site) == expected


@pytest.mark.parametrize("traces, share", [(10, 0.9), (18, 0.6), (49, 0.25)])
def test_a_random_wave_is_explained_as_often_as_theory_says(traces, share):
    power = np.square(np.random.default_rng(0).standard_normal((100_000, traces)))
    explained = power[:, :6].sum(axis=1) / power.sum(axis=1)
    assert chance_of_share(share, traces) == pytest.approx((explained > share).mean(), rel=0.05)


def test_the_subarray_takes_a_wells_tools_and_more_receivers_where_there_are_no_statics():
    site = surface_site(SurfacePlan("grid", 400), 0)
    position_m = site.receivers.position_m.copy()
    position_m[:10] = [(0, 0, 1000 + 20 * level) for level in range(10)]
    settings = site.settings.model_copy(
        update={"sensor": site.settings.sensor.model_copy(update={"free_surface": None})}
    )
    site = replace(site, settings=settings, receivers=replace(site.receivers, position_m=position_m, burial_m=None))
    table = Array.of_site(site).channel_table
    chosen = subarray_receivers(site, table)
    assert chosen[:10].tolist() == list(range(10)) and len(chosen) == 34
    assert len(subarray_receivers(without_statics(site), table)) == 106
    assert 106 <= most_picked_receivers(site, open_bundle()) < 400
