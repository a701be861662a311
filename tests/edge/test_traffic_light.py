import pytest

from calibration.sitefile.save import save_site
from edge.service.light.rules import alert
from edge.site.settings import Sensor, TrafficLight
from firmware_bridge.frames import NS, from_iso
from tests.support.network import Subscriber, until
from tests.support.rig import Rig
from tests.support.scenes import quake, simulate, small_site, with_settings, write_mseed

SITE = with_settings(
    small_site(), traffic_light=TrafficLight(amber_mw=-0.8, red_mw=0.5, red_pgv_m_s=0.01, radius_m=500, hold_s=100)
)


@pytest.mark.parametrize(
    ("change", "after_s", "blind", "light"),
    [
        ({}, 1, None, "green"),
        ({}, 1, "no frames", "unknown"),
        ({"mw": -0.8}, 1, None, "amber"),
        ({"mw": 0.7}, 99, None, "red"),
        ({"mw": 0.7}, 99, "no frames", "red"),
        ({"mw": 0.7}, 101, None, "green"),
        ({"mw": 0.7, "flags": ["rejected"]}, 1, None, "green"),
        ({"mw": 0.7, "east_m": 1000}, 1, None, "green"),
        ({"mw": 0.7, "east_m": 1000, "sigma_east_m": 100}, 1, None, "red"),
        ({"pgv_m_s": 0.02, "east_m": 1000}, 1, None, "red"),
        ({"flags": ["clipped"]}, 1, None, "unknown"),
        ({"mw": None, "pgv_m_s": None}, 1, None, "unknown"),
    ],
)
def test_the_rules(stage, change, after_s, blind, light):
    row = stage.rows[0] | change
    assert alert([row, stage.rows[1]], SITE, from_iso(row["time"]) + after_s * NS, blind)["light"] == light


@pytest.mark.parametrize("lacking", [{"sensor": Sensor()}, {"traffic_light": TrafficLight()}])
def test_never_green_without_magnitudes_or_thresholds(lacking):
    assert alert([], with_settings(SITE, **lacking), 0, None)["light"] == "unknown"


def test_the_light_on_the_broker_through_a_crash(mosquitto, tmp_path):
    rig = Rig(tmp_path, save_site(SITE, tmp_path), mosquitto.url)
    recording = write_mseed(tmp_path / "a.mseed", simulate([quake(4, mw=-0.4, corner_hz=80)], 6).frames())

    def lights():
        seen = [payload["light"] for payload in subscriber.payloads("alert")]
        return [light for light, before in zip(seen, [None, *seen], strict=False) if light != before]

    with Subscriber(mosquitto) as subscriber:
        with rig.box() as box:
            until(lights)
            rig.play(recording, speed=1)
            until(lambda: "amber" in lights())
            box.kill()
        until(lambda: len(lights()) == 4)
        with rig.box():
            until(lambda: lights() == ["unknown", "green", "amber", "unknown", "amber"])
