"""Site files and traveltime tables of thousands of receivers."""

from dataclasses import replace

import numpy as np
import pytest

from calibration.sitefile.load import load_site
from calibration.sitefile.save import save_site
from calibration.synthetics.surface_sites import SurfacePlan, surface_site
from calibration.traveltimes.cache import site_tables
from calibration.traveltimes.layered import trace_layers
from calibration.traveltimes.levels import choose_levels
from edge.site.array import Array
from edge.site.velocity import SV, P, S
from firmware_bridge.errors import SiteError


def rewrite_row(folder, row, change):
    lines = (folder / "receivers.csv").read_text().splitlines()
    lines[row] = change(lines[row])
    (folder / "receivers.csv").write_text("\n".join(lines))


@pytest.mark.parametrize(("three_component", "rows"), [(0, 4000), (0.01, 4080)])
def test_a_saved_site_has_a_row_for_each_component_that_it_states(tmp_path, three_component, rows):
    site = surface_site(SurfacePlan(receivers=4000, three_component=three_component, co_located=0.1))
    loaded = load_site(save_site(site, tmp_path))
    assert loaded.vertical_only == site.vertical_only
    assert len(Array.of_site(loaded).channel_table) == rows


@pytest.mark.parametrize(
    ("cell", "rows", "is_known"),
    [("z", 4, True), ("1C", 4, True), ("ZNE", 6, True), ("1 2 Z", 6, True), ("", 6, True), ("ZN", 6, False)],
)
def test_components_have_several_spellings_and_an_unknown_one_loses_no_channel(tmp_path, caplog, cell, rows, is_known):
    save_site(surface_site(SurfacePlan(receivers=4)), tmp_path)
    rewrite_row(tmp_path, 2, lambda line: line.removesuffix("Z") + cell)
    assert len(Array.of_site(load_site(tmp_path)).channel_table) == rows
    assert ("line 3: components" not in caplog.text) == is_known


def test_a_repeated_name_among_thousands_is_refused_with_both_lines(tmp_path):
    save_site(surface_site(SurfacePlan(receivers=4000)), tmp_path)
    rewrite_row(tmp_path, 3999, lambda line: line.replace("R3999", "R0002"))
    with pytest.raises(SiteError, match=r"line 4000.*'R0002' is also on line 3"):
        load_site(tmp_path)


@pytest.mark.parametrize("anisotropy", [0, 0.15])
def test_receivers_on_hills_share_levels_and_keep_their_own_traveltimes(tmp_path, anisotropy):
    site = surface_site(SurfacePlan("lines", 2000, relief_m=300, co_located=0.05))  # the valleys cut the second layer
    thomsen = np.outer([1, 0.5, 1], np.full(len(site.model.top_m), anisotropy))
    site = replace(site, model=replace(site.model, thomsen=thomsen))
    assert len(set(site.model.layer_at(site.receivers.position_m[:, 2]))) == 2
    tables = site_tables(site, tmp_path)
    assert tables.fine.time_s.shape[2] < 50

    sources_m = np.random.default_rng(0).uniform([-500, -500, 1750], [500, 500, 2200], (5, 3))
    exact = {phase: trace_layers(site.model, site.receivers, sources_m, phase) for phase in (P, S, SV)}
    for phase, expected in exact.items():
        traced = tables.trace(sources_m, phase)
        assert np.abs(traced.time_s - expected.time_s).max() < 2e-5
        assert np.quantile(np.abs(traced.take_off_deg - expected.take_off_deg), 0.99) < 0.6
        assert np.array_equal(traced.azimuth_deg, expected.azimuth_deg)
    times_s = tables.times(sources_m)
    assert np.abs(times_s - np.stack([exact[P].time_s, exact[S].time_s], axis=1)).max() < 3e-4
    assert np.abs(tables.sv_delay_s(sources_m).T - (exact[SV].time_s - exact[S].time_s)).max() < 1e-3

    chosen = np.array([5, 700, 1999])
    assert tables.subset(chosen).times(sources_m) == pytest.approx(times_s[..., chosen], abs=1e-6)


def test_levels_are_exact_for_a_string_and_few_for_any_array():
    model = surface_site(SurfacePlan()).model
    string_m = np.linspace(1000, 1500, 96).round(2)
    assert np.array_equal(choose_levels(model, string_m, 350).depth_m, string_m)

    depth_m = np.linspace(-300, 4000, 4096)
    levels = choose_levels(model, depth_m, 350)
    assert len(levels.depth_m) <= 128
    assert np.array_equal(model.layer_at(levels.depth_m[levels.of_receiver]), model.layer_at(depth_m))
