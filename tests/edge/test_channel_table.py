"""Receivers with one channel, or with four."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibration.sitefile.save import save_site
from edge.catalogue.records import Event, Motion
from edge.service.snapshot import Snapshot
from edge.site.array import Array
from edge.site.channel_table import PRESSURE, VERTICAL, ChannelTable
from edge.site.sensors import Quantity
from edge.site.settings import Sensor, TrafficLight
from edge.site.site import Receivers
from firmware_bridge.errors import RecordError
from firmware_bridge.frames import Channel, Frame
from fracbox.job_summary import summary_lines
from fracbox.jobs import locating_job
from tests.support.scenes import pipeline_of, quake, results_of, simulate, small_site, with_settings, write_mseed


def array_of(*names, **more):
    channels = tuple(Channel("XX", *name.split(".")) for name in names)
    return Array(Receivers.vertical(("A", "B", "C")), (30, 350), recorded_channels=channels, **more)


def with_hydrophones(frames, code):
    """Beside each vertical, a pressure channel whose frames come first and hold a very large signal."""
    for frame in frames:
        if frame.channel.code == "GPZ":
            yield replace(frame, channel=frame.channel._replace(code=code), samples=1000 * frame.samples[::-1])
        yield frame


def findings(pipeline, frames):
    """The events and the reports of strong motion, in their order."""
    return [result for result in results_of(pipeline, frames) if isinstance(result, Event | Motion)]


@given(st.sets(st.tuples(st.integers(0, 2), st.integers(0, PRESSURE))))
def test_each_row_of_ground_motion_goes_to_its_own_component(channels):
    table = ChannelTable("ABC", channels)
    components = table.to_three_components(np.arange(table.motion_count), absent=-1)
    assert len(table) == len(channels)
    for receiver, component in np.ndindex(3, 3):
        expected = table.row(receiver, component) if (receiver, component) in channels else -1
        assert components[receiver, component] == expected
    for receiver in range(3):
        assert table.motion_rows(receiver) == [row for row in components[receiver] if row >= 0]


def test_a_recording_gives_each_receiver_as_many_rows_as_it_has_channels():
    array = array_of("A..HDH", "A..HHZ", "A..HH1", "A..HH2", "C..HHZ")
    table = array.channel_table
    assert [table.label(row) for row in range(len(table))] == ["A.1", "A.2", "A.Z", "C.Z", "A.H"]
    assert table.motion_count == 4


def test_a_pressure_channel_has_a_row_but_no_response_to_ground_motion():
    array = array_of("A..HDZ", "A..HHZ", sensor=Sensor(counts_per_m_s=1e9))
    channels = array.channel_map()
    hydrophone, vertical = array.recorded_channels
    sensors = array.instruments.at(0, channels, array.sensor)

    pressure = sensors.channels[channels.row(hydrophone)]
    assert (pressure.quantity, pressure.direction, pressure.response) == (Quantity.PRESSURE, None, None)
    assert channels.take(Frame(hydrophone, 0, 100.0, np.ones(9))) is None
    assert channels.take(Frame(vertical, 0, 100.0, np.ones(9))) == channels.table.row(0, VERTICAL)
    assert sensors.calibrated.sum() == 1


def test_pressure_codes_are_ground_motion_only_if_the_site_file_says_so():
    array = array_of("A..HDZ")
    with pytest.raises(RecordError, match=r"XX\.A\.\.HDZ say pressure.*\[sensor\] components"):
        array.channel_map().check(array.recorded_channels)
    assert replace(array, sensor=Sensor(components=("HD1", "HD2", "HDZ"))).channel_table.motion_count == 1
    assert replace(array, aliases={"A.HDZ": "A.Z"}).channel_table.motion_count == 1


def test_vertical_only_receivers_cost_one_row_and_give_the_same_results(pickers, tmp_path):
    site = small_site(layout="surface", levels=9, spacing_m=300, distance_m=600)
    site = with_settings(site, traffic_light=TrafficLight(amber_pgv_m_s=1e-6))
    simulation = simulate([quake(1.5, (620, 30, 600), mw=1.0, corner_hz=60)], 3.5, site)
    frames = [f for f in simulation.frames() if f.channel.code == "GPZ" or f.channel.station == "R01"]
    record = write_mseed(tmp_path / "record.mseed", with_hydrophones(frames, "GDH"))

    job = locating_job(save_site(site, tmp_path), [record], None, "cpu")
    assert job.pipeline.channels.table.motion_count == len(job.pipeline.health.samples) == 11
    assert len(job.pipeline.channels.table) == 11 + 9
    assert "pressure channels (XX.R01..GDH" in summary_lines(job.recording, job.pipeline)[1]

    uniform = pipeline_of(replace(job.pipeline.locator.site, recorded_channels=()), pickers)
    assert uniform.channels.table.motion_count == 27
    results = findings(job.pipeline, frames)
    assert {type(result) for result in results} == {Event, Motion}
    assert repr(results) == repr(findings(uniform, frames))


def test_a_live_hydrophone_whose_code_ends_in_z_is_not_taken_for_the_vertical(pickers):
    simulation = simulate([quake(1.0)], 2)
    with_pressure = pipeline_of(simulation.site, pickers)
    results = findings(with_pressure, with_hydrophones(simulation.frames(), "GDZ"))
    expected = findings(pipeline_of(simulation.site, pickers), simulation.frames())
    assert len(results) == 1 and repr(results) == repr(expected)
    assert Snapshot.of(with_pressure).channels["unknown"][0] == "XX.R01..GDZ"
