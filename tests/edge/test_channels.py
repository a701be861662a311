from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from calibration.synthetics.instruments import turn_tools
from edge.site.channel_map import ChannelMap
from edge.site.channel_table import ChannelTable
from edge.site.channels import receiver_names
from edge.site.settings import Sensor
from firmware_bridge.errors import RecordError
from firmware_bridge.frames import Channel
from tests.support.payloads import compare
from tests.support.scenes import (
    assert_all_found,
    assert_same_places,
    locate,
    quake,
    simulate,
    small_site,
    with_settings,
)


def channel_map(names, sensor, aliases):
    return ChannelMap(ChannelTable.uniform(names), sensor, aliases)


def channels(*names):
    return [Channel("XX", *name.split(".")) for name in names]


@pytest.mark.parametrize(
    "codes",
    ["HHN HHE HHZ", "GP1 GP2 GPZ", "DP1 DP2 DP3", "X Y Z", "h1 h2 v", "NS EW UD", "north east vertical", "N-S E-W U-D"],
)
def test_components_by_any_usual_name_in_any_order(codes):
    rows, named = channel_map(["A", "b"], Sensor(), {}), channels(*(f"B..{code}" for code in codes.split()))
    assert [rows.row(channel) for channel in reversed(named)] == [5, 4, 3]


def test_unknown_or_doubled_components_are_named():
    with pytest.raises(RecordError, match=r"XX\.A\.\.HHR, XX\.A\.\.HHT.*\[sensor\] components"):
        channel_map(["A"], Sensor(), {}).check(channels("A..HHR", "A..HHT", "A..HHZ"))
    with pytest.raises(RecordError, match=r"XX\.A\.\.EHZ, XX\.A\.\.HHZ"):
        channel_map(["A"], Sensor(), {}).check(channels("A..HHZ", "A..EHZ"))
    chosen = channel_map(["A"], Sensor(components=("HHR", "HHT", "HHZ")), {})
    assert "XX.A..EHZ" in chosen.check(channels("A..HHR", "A..HHT", "A..HHZ", "A..EHZ"))[0]


def test_stations_on_one_side_only_are_both_listed():
    (warning,) = channel_map(["A", "B"], Sensor(), {}).check(channels("A..Z", "C..Z"))
    assert "in the data only: C; in the receiver table only: B" in warning
    with pytest.raises(RecordError, match="data only: C; in the receiver table only: A, B"):
        channel_map(["A", "B"], Sensor(), {}).check(channels("C..Z"))


def test_location_codes_and_aliases():
    named = channels("W.10.Z", "W.2.Z", "V.00.Z")
    assert receiver_names(named) == ("V", "W.2", "W.10")
    assert [channel_map(receiver_names(named), Sensor(), {}).row(c) for c in named] == [8, 5, 2]
    assert channel_map(["L01"], Sensor(), {"6018.N": "L01.2"}).row(Channel("", "6018", "2", "N")) == 1


def test_north_and_east_channels_need_no_azimuth(stage, pickers):
    simulation = simulate([quake(1.0)], 2)
    receivers = simulation.site.receivers
    simulation.counts = turn_tools(simulation.counts[:, [1, 0, 2]], np.radians(-receivers.azimuth_deg))
    frames = [
        replace(f, channel=f.channel._replace(code={"1": "N", "2": "E", "Z": "Z"}[f.channel.code[-1]]))
        for f in simulation.frames()
    ]
    site = replace(simulation.site, receivers=replace(receivers, azimuth_deg=np.full(8, np.nan)))
    assert_all_found(simulation, locate(simulation, pickers, frames, site))


def test_polarity_and_handedness(stage, pickers):
    frames = [f if f.channel.code == "GP1" else replace(f, samples=-f.samples) for f in stage.simulation.frames()]
    sensor = stage.simulation.site.settings.sensor.model_copy(update={"z": "down", "second": "anticlockwise"})
    assert_same_places(
        locate(stage.simulation, pickers, frames, with_settings(stage.simulation.site, sensor=sensor)), stage.rows
    )


def test_vertical_only_receivers(pickers):
    site = small_site(layout="surface", levels=9, spacing_m=300, distance_m=600)
    simulation = simulate([quake(1.0, (620, 30, 600), 200)], 3, site)
    assert_all_found(
        simulation, locate(simulation, pickers, [f for f in simulation.frames() if f.channel.code == "GPZ"]), 60
    )


def test_receivers_at_different_rates(stage, pickers):
    def resampled(frame):
        up, down = {"1": (1, 2), "2": (2, 1), "5": (1, 2), "6": (5, 2)}.get(frame.channel.station[-1], (1, 1))
        return replace(
            frame, rate_hz=2000 * up / down, samples=signal.resample_poly(frame.samples.astype(float), up, down)
        )

    rows = locate(stage.simulation, pickers, map(resampled, stage.simulation.frames(14_000)))
    assert_same_places(rows, stage.rows, 4)
    assert all(np.nanmean(np.abs(compare(stage.rows, rows).pick_errors_s(phase)[:, 0])) < 2e-4 for phase in "PS")
