from dataclasses import replace

import numpy as np
import pytest

from calibration.shots.calibrate import calibrate
from calibration.shots.table import Shot
from calibration.sitefile.load import load_site
from calibration.sitefile.save import save_site
from firmware_bridge.errors import RecordError
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS, iso
from tests.support.commands import fracbox
from tests.support.scenes import (
    PLACES,
    TENSOR,
    assert_all_found,
    locate,
    quake,
    simulate,
    small_site,
    with_settings,
    write_mseed,
)


def day_one(site):
    slow = replace(site.model, speed_m_s=site.model.speed_m_s * [[0.96], [0.94]])
    return replace(site, model=slow, receivers=replace(site.receivers, azimuth_deg=site.receivers.azimuth_deg * np.nan))


def fire(site, folder):
    shots = [
        quake(1 + 1.5 * i, position_m, 150, tensor=np.eye(3) + 0.25 * TENSOR) for i, position_m in enumerate(PLACES[:4])
    ]
    simulation = simulate([*shots, quake(4.7, PLACES[5], 20)], 7.5, site)
    return simulation, write_mseed(folder / "shots.mseed", simulation.frames())


def azimuth_errors(found, true):
    return np.abs((found.receivers.azimuth_deg - true.receivers.azimuth_deg + 180) % 360 - 180)


def test_from_day_one_to_located_events(stage, pickers, tmp_path):
    true = stage.simulation.site
    simulation, recording = fire(true, tmp_path)
    rough = [iso(simulation.start_ns + round((1.3 + 1.5 * i) * NS)) for i in range(4)] + [
        iso(simulation.start_ns + 900 * NS)
    ]
    lines = [
        f"<b>{i}</b>;{time};{east};{north};{depth}"
        for i, (time, (east, north, depth)) in enumerate(zip(rough, PLACES, strict=False))
    ]
    (tmp_path / "shots.csv").write_text("\n".join(["Shot;Time (UTC);East;North;TVD", *lines]))
    site = save_site(day_one(true), tmp_path / "in")
    done = fracbox("calibrate", site, "--shots", tmp_path / "shots.csv", recording, "--out", tmp_path / "out")
    assert "shot <b>4</b> was not found" in done.stdout
    calibrated, page = load_site(tmp_path / "out" / "site.toml"), (tmp_path / "out" / "report.html").read_text()
    assert azimuth_errors(calibrated, true).max() < 5
    assert_all_found(stage.simulation, locate(stage.simulation, pickers, site=calibrated))
    assert "The gathers of &lt;b&gt;0" in page and "<h2>This calibration is good enough to use." in page
    assert calibrated.posterior and not calibrated.model.thomsen.any()
    assert "data:image/png" in page and "&lt;b&gt;0" in page and "<b>" not in page
    assert (
        "would replace"
        in fracbox(
            "calibrate", site, "--shots", tmp_path / "shots.csv", recording, "--out", site.parent, status=2
        ).stderr
    )


def test_tilted_tools_and_no_firing_times(pickers, tmp_path):
    true = small_site(layout="deviated")
    true = replace(
        true, receivers=replace(true.receivers, tilt_deg=np.stack([np.linspace(15, 70, 8), np.zeros(8)], axis=1))
    )
    shots = [Shot(str(i), np.array(position_m, float), None) for i, position_m in enumerate(PLACES[:4])]
    result = calibrate(day_one(true), shots, Recording([fire(true, tmp_path)[1]]), pickers, 2, lambda *_: None)
    assert azimuth_errors(result.after, true).max() < 6
    assert np.median(np.linalg.norm(result.left_out_m, axis=1)) < 12


def test_wrong_handedness_is_noticed(pickers, tmp_path):
    site = small_site()
    mirrored = with_settings(site, sensor=site.settings.sensor.model_copy(update={"second": "anticlockwise"}))
    shots, recording = (
        [Shot(str(i), np.array(p, float), None) for i, p in enumerate(PLACES[:4])],
        Recording([fire(mirrored, tmp_path)[1]]),
    )
    assert (
        'set second = "anticlockwise"'
        in calibrate(day_one(site), shots, recording, pickers, 2, lambda *_: None).warnings[0]
    )
    with pytest.raises(RecordError, match="not found in the recording within 2 s"):
        calibrate(site, [replace(shots[0], time_ns=NS)], recording, pickers, 2, lambda *_: None)


@pytest.mark.parametrize(
    ("rewire", "said"),
    [
        (lambda counts: counts, None),
        (lambda counts: counts * [[1], [1], [-1]], 'set z = "down" under [sensor]'),
        (lambda counts: counts[:, [2, 0, 1]], 'channel 1 is the vertical, and not Z: set components = ["2", "Z", "1"]'),
    ],
)
def test_a_component_that_is_declared_wrongly_is_named_with_its_fix(stage, pickers, tmp_path, rewire, said):
    simulation, _ = fire(stage.simulation.site, tmp_path)
    simulation.counts = rewire(simulation.counts)
    shots = [
        Shot(str(i), np.array(p, float), simulation.start_ns + (2 + 3 * i) * NS // 2) for i, p in enumerate(PLACES[:4])
    ]
    recording = Recording([write_mseed(tmp_path / "a.mseed", simulation.frames())])
    warnings = calibrate(day_one(stage.simulation.site), shots, recording, pickers, 0.5, lambda *_: None).warnings
    assert said in warnings[0] if said else not warnings
