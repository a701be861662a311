"""Locations from S picks of either wave, and errors that cover a mislabelled phase and the model's uncertainty."""

import json
from dataclasses import replace

import numpy as np
import pytest

from calibration.shots.inversion import computed_times, invert
from calibration.sitefile.load import load_site
from calibration.sitefile.save import save_site
from calibration.traveltimes.cache import site_tables
from edge.catalogue.arrays import CHI_SQUARE_90
from edge.processing.location.locator import Locator
from edge.processing.location.observations import Observations
from edge.service.updates.install import Installer
from edge.service.updates.ledger import Ledger
from edge.service.updates.sources import Folder
from edge.site.velocity import SH, SV, P, S
from firmware_bridge.errors import SiteError
from fracbox.releases import PipelineBuilder
from tests.support.commands import fracbox
from tests.support.scenes import small_site
from tests.support.shale import exact_arrivals, from_sonic_log, in_shale

LEVELS = 12
SHOTS_M = np.array([(300.0, north_m, 1850) for north_m in (-30, 0, 30)])
SOURCE_M = np.array([330.0, 40, 1880])


@pytest.fixture(scope="module")
def shale():
    return in_shale(small_site(layout="deviated", levels=LEVELS), np.random.default_rng(4))


@pytest.fixture(scope="module")
def calibrated(shale):
    """From the SH picks of three shots that lie close together."""
    arrivals = exact_arrivals(shale, SHOTS_M, np.zeros((len(SHOTS_M), LEVELS), bool), np.random.default_rng(0))
    inversion = invert(from_sonic_log(shale), arrivals, fits_anisotropy=True)
    return replace(inversion.site, posterior=inversion.posterior())


def observed(site, source_m, p_wave=P, s_wave=SH):
    """Exact picks of the given waves, which may differ from receiver to receiver."""
    (times_s,), _ = computed_times(site, source_m[None])
    ray = (site.receivers.position_m - source_m) * [1, 1, -1]
    ray /= np.linalg.norm(ray, axis=1, keepdims=True)
    sh = np.cross(ray, [0, 0, 1])
    sh /= np.linalg.norm(sh, axis=1, keepdims=True)
    picked = np.array([np.broadcast_to(wave, LEVELS) for wave in (p_wave, s_wave)]), np.arange(LEVELS)
    axis = np.array([ray, sh, np.cross(ray, sh)])[picked]
    shape = (2, LEVELS)
    return Observations(np.ones(shape, bool), times_s[picked], np.full(shape, 3e-4), 2e-4, axis, np.full(shape, 0.05))


def locate(site, observations):
    locator = Locator(site, site_tables(site))
    return locator.locate(observations, locator.quick_fit(observations))


def squared_sigmas(origin, true_m):
    offset_m = origin.position_m - true_m
    return offset_m @ np.linalg.solve(origin.covariance_m2, offset_m)


def test_the_tables_delay_of_sv_is_the_traced_one(shale):
    points_m = np.array([SOURCE_M, (200, -150, 1760), (1500, 0, 2600)])
    tables = site_tables(shale)
    traced_s = tables.trace(points_m, SV).time_s - tables.trace(points_m, SH).time_s
    assert pytest.approx(traced_s, abs=3e-4, rel=0.03) == tables.sv_delay_s(points_m).T
    assert tables.has_sv and not site_tables(small_site()).has_sv


@pytest.mark.parametrize("s_wave", [SV, np.where(np.arange(LEVELS) < 5, SV, SH)], ids=["all SV", "some SV"])
def test_s_picks_of_sv_give_the_same_location(shale, s_wave):
    observations = observed(shale, SOURCE_M, s_wave=s_wave)
    origin = locate(shale, observations)
    assert np.linalg.norm(origin.position_m - SOURCE_M) < 4 and origin.longest_error_m < 10
    assert origin.arrivals_s[S] == pytest.approx(observations.time_s[S], abs=5e-4)


def test_the_errors_cover_the_source_when_sh_is_taken_for_p_and_sv_for_s(shale):
    origin = locate(shale, observed(shale, SOURCE_M, p_wave=SH, s_wave=SV))
    assert np.linalg.norm(origin.position_m - SOURCE_M) > 100
    assert squared_sigmas(origin, SOURCE_M) < CHI_SQUARE_90


def test_the_errors_cover_the_source_when_one_stray_pick_is_taken_for_p():
    site = small_site(levels=LEVELS, spacing_m=12)
    observations = observed(site, SOURCE_M)
    observations.is_picked[P, 1:] = False
    observations.time_s[P] += 0.006
    origin = locate(site, observations)
    assert np.linalg.norm(origin.position_m - SOURCE_M) > 15
    assert squared_sigmas(origin, SOURCE_M) < CHI_SQUARE_90


def test_the_models_error_grows_away_from_the_shots_and_covers_the_source(shale, calibrated):
    exact = replace(calibrated, posterior=None)
    added_m = []
    for source_m in SHOTS_M[1], np.array([480.0, 200, 1960]):
        observations = observed(shale, source_m)
        origin = locate(calibrated, observations)
        added_m.append(np.sqrt(np.trace(origin.covariance_m2 - locate(exact, observations).covariance_m2)))
        assert squared_sigmas(origin, source_m) < CHI_SQUARE_90
    assert 0 < 3 * added_m[0] < added_m[1]


def test_the_models_error_is_the_shift_that_its_draw_causes(shale, calibrated):
    """A posterior of one draw, in which S is 1% faster and one receiver's P is late."""
    layer_changes = np.zeros((1, 5, len(shale.model.top_m)))
    layer_changes[0, 1] = 0.01
    static_changes_s = np.zeros((1, 2, LEVELS))
    static_changes_s[0, P, 0] = 3e-4
    posterior = replace(
        calibrated.posterior, shots_m=SOURCE_M[None], layer_changes=layer_changes, static_changes_s=static_changes_s
    )
    drawn = replace(
        shale,
        model=replace(shale.model, speed_m_s=shale.model.speed_m_s * [[1], [1.01]]),
        receivers=replace(shale.receivers, static_s=shale.receivers.static_s + static_changes_s[0]),
    )
    observations = observed(shale, SOURCE_M)
    exact = locate(shale, observations)
    shift_m = locate(shale, observed(drawn, SOURCE_M)).position_m - exact.position_m
    added_m2 = locate(replace(shale, posterior=posterior), observations).covariance_m2 - exact.covariance_m2
    assert np.sqrt(np.trace(added_m2)) == pytest.approx(np.linalg.norm(shift_m), rel=0.25)


def test_the_posterior_is_saved_with_the_site_until_its_layers_change(calibrated, tmp_path, caplog):
    path = save_site(calibrated, tmp_path)
    posterior = load_site(path).posterior
    assert posterior.layer_changes == pytest.approx(calibrated.posterior.layer_changes, abs=1e-6)
    at_two = posterior.static_changes_at_s(["R03", "new"])
    assert at_two[..., 0] == pytest.approx(calibrated.posterior.static_changes_s[..., 2], abs=1e-6)
    assert not at_two[..., 1].any()
    table = tmp_path / "velocity.csv"
    table.write_text("".join(table.read_text().splitlines(keepends=True)[:-1]))
    assert load_site(path).posterior is None and "it is of other layers" in caplog.text


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (None, "no such file; copy it along with the calibrated site"),
        (lambda keys: json.dumps(keys)[:500], "Invalid JSON.*calibrate again"),
        (lambda keys: json.dumps(keys | {"format": 2}), "format 2 needs a newer fracbox"),
        (lambda keys: json.dumps(keys | {"stations": ["R01"]}), "draw 1 must have 1 values of static_p_s"),
        (lambda keys: json.dumps(keys | {"top_m": [float("nan")]}), "top_m: 0: .*finite"),
    ],
)
def test_a_posterior_that_cannot_be_read_is_named(calibrated, tmp_path, spoil, said):
    path = save_site(calibrated, tmp_path)
    file = tmp_path / "posterior.json"
    keys = json.loads(file.read_text())
    file.unlink()
    if spoil:
        file.write_text(spoil(keys))
    with pytest.raises(SiteError, match=f"posterior.json: .*{said}"):
        load_site(path)


def test_a_release_takes_the_posterior_to_a_box(shale, calibrated, tmp_path):
    repo, keys, state = tmp_path / "repo", ("--keys", tmp_path / "keys"), tmp_path / "state"
    own = save_site(from_sonic_log(shale), tmp_path / "own")
    fracbox("release", "init", repo, *keys)
    fracbox("release", "publish", repo, "--calibration", save_site(calibrated, tmp_path / "calibrated"), *keys)
    installer = Installer(
        Ledger(state), Folder(repo), repo / "root.json", "simulated", "box-1", lambda *_: None, lambda _: None
    )
    installer.install_newest()
    (released,) = state.rglob("site.toml")
    assert "posterior" not in released.read_text()  # an older box would refuse the key
    running = PipelineBuilder(load_site(own), state).site_of(released)
    assert running.posterior.layer_changes == pytest.approx(calibrated.posterior.layer_changes, abs=1e-6)
