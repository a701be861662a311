"""StationXML, mixed sensors and local magnitude, with ObsPy as the oracle."""

from dataclasses import replace

import numpy as np
import obspy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from obspy.core.inventory import Channel, Inventory, Network, Response, Station
from obspy.core.inventory.response import InstrumentSensitivity

from calibration.sitefile.load import load_site
from calibration.sitefile.save import save_site
from calibration.sitefile.stationxml import document
from calibration.sitefile.stationxml.stations import during
from edge.processing.magnitude.local import distance_term
from edge.site.array import Array
from edge.site.channel_table import VERTICAL
from edge.site.geography import to_globe
from edge.site.sensors import Quantity
from edge.site.settings import LocalMagnitude, Sensor
from firmware_bridge.errors import RecordError, SiteError
from firmware_bridge.frames import NS
from tests.support.commands import fracbox, read_csv
from tests.support.payloads import position
from tests.support.scenes import HERE, locate, quake, simulate, small_site, with_settings, write_mseed

GEOPHONE = ([0j, 0j], [-65.97 + 67.3j, -65.97 - 67.3j], 1e9, "M/S", "GP")
BROADBAND = ([0j, 0j], [-0.148 + 0.148j, -0.148 - 0.148j, -3000 + 0j], 4e8, "M/S", "GH")
ACCELEROMETER = ([], [-9000 + 9000j, -9000 - 9000j], 3e6, "M/S**2", "GN")
KINDS = [GEOPHONE, BROADBAND, ACCELEROMETER]
SITE = with_settings(small_site(), sensor=Sensor(counts_per_m_s=1e9))
SWAP = obspy.UTCDateTime("2026-01-01")


def response(kind):
    zeros, poles, gain, unit, _ = kind
    s = 2j * np.pi * 100
    factor = abs(np.prod(s - np.array(poles)) / np.prod(s - np.array(zeros)))
    made = Response.from_paz(zeros, poles, gain, 100, unit, "COUNTS", 100, normalization_factor=factor)
    made.instrument_sensitivity = InstrumentSensitivity(gain, 100, unit, "COUNTS")
    return made


def inventory(kind_of=lambda i: KINDS[i % 3]):
    """Every other tool has Z down and components 1 and 2 exchanged. Each had a tenth of the gain until `SWAP`."""
    stations, anchor = [], SITE.settings.anchor
    for i, (name, at_m) in enumerate(zip(SITE.receivers.names, SITE.receivers.position_m, strict=True)):
        latitude, longitude = to_globe(anchor, *at_m[:2])
        azimuth, kind = SITE.receivers.azimuth_deg[i], kind_of(i)
        directions = (
            [(azimuth, 0), (azimuth + 90, 0), (0, -90)] if i % 2 else [(azimuth + 90, 0), (azimuth, 0), (0, 90)]
        )
        channels = [
            Channel(
                kind[4] + letter, "", latitude, longitude, anchor.elevation_m - at_m[2], at_m[2], azimuth % 360, dip,
                sample_rate=2000, start_date=start, end_date=end,
                response=response((*kind[:2], kind[2] * gain, *kind[3:])),
            )
            for start, end, gain in ((SWAP - 1e7, SWAP, 0.1), (SWAP, None, 1))
            for letter, (azimuth, dip) in zip("12Z", directions, strict=True)
        ]  # fmt: skip
        stations.append(Station(name, latitude, longitude, anchor.elevation_m, channels))
    return Inventory([Network("XX", stations)])


def write_site(folder, stations):
    path = save_site(with_settings(SITE, sensor=Sensor()), folder)
    stations.write(str(folder / "stations.xml"), "STATIONXML")
    path.write_text(path.read_text().replace("receivers.csv", "stations.xml"))
    return path


@pytest.fixture(scope="module")
def ground():
    return simulate([quake(2.0, mw=-0.3, corner_hz=90)], 4, SITE, ringing=0.0)


def recorded(ground, kind_of=lambda i: KINDS[i % 3], rewired=True):
    """The frames of `ground` through the instruments of `inventory`."""
    frames, frequency = [], np.fft.rfftfreq(8000, 1 / 2000)
    for row, frame in enumerate(ground.frames(8000)):
        receiver, component = divmod(row, 3)
        kind, samples = kind_of(receiver), frame.samples / 1e9
        gain = response(kind).get_evalresp_response_for_frequencies(frequency, "VEL")
        samples = np.fft.irfft(np.fft.rfft(samples) * gain)
        if rewired and receiver % 2 == 0:
            component, samples = (1, 0, 2)[component], samples * (-1 if component == 2 else 1)
        channel = frame.channel._replace(code=kind[4] + "12Z"[component])
        frames.append(replace(frame, channel=channel, samples=samples.astype(np.float32)))
    return frames


def assert_same_event(row, reference):
    assert np.linalg.norm(position(row) - position(reference)) < 5
    assert (row["mw"], row["ml"]) == pytest.approx((reference["mw"], reference["ml"]), abs=0.06)
    assert row["pgv_m_s"] == pytest.approx(reference["pgv_m_s"], rel=0.1)


@pytest.mark.parametrize("kind", KINDS, ids=["geophone", "broadband", "accelerometer"])
def test_responses_agree_with_evalresp(tmp_path, kind):
    site, frequency = load_site(write_site(tmp_path, inventory(lambda _: kind))), np.geomspace(0.1, 800, 30)
    newest = max(site.instruments.epochs["R01"], key=lambda epoch: epoch.start_ns)
    expected = response(kind).get_evalresp_response_for_frequencies(frequency, "VEL")
    assert newest.response.at(frequency) == pytest.approx(expected, rel=1e-3)
    assert site.receivers.position_m == pytest.approx(SITE.receivers.position_m, abs=0.01)


def test_mixed_and_rewired_instruments_give_the_same_event_also_after_saving(ground, pickers, tmp_path):
    (reference,), site = locate(ground, pickers), load_site(write_site(tmp_path / "a", inventory()))
    for its in (site, load_site(save_site(site, tmp_path / "b"))):
        (row,) = locate(ground, pickers, recorded(ground), its)
        assert_same_event(row, reference)


def test_the_epoch_is_that_of_the_samples(ground, pickers, tmp_path):
    site = load_site(write_site(tmp_path, inventory()))
    earlier = [replace(frame, start_ns=SWAP.ns - 1000 * NS) for frame in recorded(ground)]
    (then,), (now,) = (locate(ground, pickers, frames, site) for frames in (earlier, recorded(ground)))
    assert (then["mw"] - now["mw"], then["ml"] - now["ml"]) == pytest.approx((2 / 3, 1), abs=0.04)


def test_each_row_has_the_quantity_direction_and_response_that_stationxml_gives(ground, tmp_path):
    site = load_site(write_site(tmp_path, inventory()))
    names = tuple(frame.channel for frame in recorded(ground))
    array = Array.of_site(replace(site, recorded_channels=names))
    sensors = site.instruments.at(ground.start_ns, array.channel_map(), site.settings.sensor)

    verticals = [sensors.channels[sensors.table.row(receiver, VERTICAL)] for receiver in range(3)]
    assert [one.quantity for one in verticals] == [Quantity.VELOCITY, Quantity.VELOCITY, Quantity.ACCELERATION]
    assert [one.direction[VERTICAL] for one in verticals] == [-1, 1, -1]
    assert [abs(one.response.at(100.0)) for one in verticals] == pytest.approx([1e9, 4e8, 3e6 * 200 * np.pi])


def test_a_box_keeps_one_row_for_a_receiver_whose_stationxml_lists_only_a_vertical(tmp_path):
    stations = inventory()
    stations[0][1].channels = [channel for channel in stations[0][1] if channel.code.endswith("Z")]
    site = load_site(write_site(tmp_path, stations))
    assert site.instruments.vertical_only() == {"R02"}
    table = Array.of_site(replace(site, vertical_only=site.instruments.vertical_only())).channel_table
    assert [table.label(row) for row in range(2, 5)] == ["R01.Z", "R02.Z", "R03.1"]

    for channel in (channel for station in stations[0] for channel in station):
        channel.response = None
    assert not load_site(write_site(tmp_path / "positions", stations)).instruments.vertical_only()


def test_a_receiver_that_moved(tmp_path):
    stations = inventory()
    for channel in stations[0][0][:3]:
        channel.elevation = channel.elevation + 100
    site = load_site(write_site(tmp_path, stations))
    then = during(site, SWAP.ns - 9 * NS, SWAP.ns - NS)
    assert site.receivers.position_m[0, 2] - then.receivers.position_m[0, 2] == pytest.approx(100)
    with pytest.raises(RecordError, match="R01 moved"):
        during(site, SWAP.ns - NS, SWAP.ns + NS)


def test_sensors_in_the_receiver_table(ground, pickers, tmp_path):
    path = save_site(with_settings(SITE, sensor=Sensor(counts_per_m_s=1e9, natural_frequency_hz=15)), tmp_path)
    header, *lines = (tmp_path / "receivers.csv").read_text().splitlines()
    cells = [",,", "Broadband,4e8,", "accelerometer,,3e6"]
    lines = [f"{line},{cells[i % 3]}" for i, line in enumerate(lines)]
    (tmp_path / "receivers.csv").write_text("\n".join([header + ",sensor_type,counts_per_m_s,counts_per_m_s2", *lines]))
    (reference,), site = locate(ground, pickers), load_site(path)
    for its in (site, load_site(save_site(site, tmp_path / "b"))):
        (row,) = locate(ground, pickers, recorded(ground, rewired=False), its)
        assert_same_event(row, reference)
    (tmp_path / "receivers.csv").write_text((tmp_path / "receivers.csv").read_text().replace(",,3e6", ",3e6,"))
    with pytest.raises(SiteError, match=r"line 4: counts_per_m_s is given for a sensor of type accelerometer"):
        load_site(path)


def test_channels_with_no_usable_response_are_named_and_left_out(ground, pickers, tmp_path):
    stations = inventory()
    stations[0][0][3].response = None
    stations[0][1][3].response.instrument_sensitivity.input_units = "PA"
    stations[0][2].channels.pop()
    frames = recorded(ground)
    spare = [replace(f, channel=f.channel._replace(code="GN" + f.channel.code[2])) for f in frames[9:12]]
    stations[0][3].channels += inventory(lambda _: ACCELEROMETER)[0][3].channels
    recording = write_mseed(tmp_path / "a.mseed", [*spare, *frames])
    said = " ".join(
        fracbox("process", write_site(tmp_path, stations), recording, "--out", tmp_path / "o").stderr.split()
    )
    for expected in ("R01.1 (it has no response)", "R02.1 (its input is in 'PA'", "R03.Z (the StationXML has no such"):
        assert f"left out of the magnitudes: {expected}" in said
    assert "have a better sensor: XX.R04..GN1" in said
    assert float(read_csv(tmp_path / "o" / "events.csv")[0]["mw"]) == pytest.approx(
        locate(ground, pickers)[0]["mw"], abs=0.1
    )


def test_accelerometers_are_never_sized_as_geophones(ground, pickers):
    site = with_settings(SITE, sensor=Sensor(counts_per_m_s=1e9, natural_frequency_hz=15))
    frames = recorded(ground, lambda i: GEOPHONE if i % 2 else (*ACCELEROMETER[:2], 3e7, *ACCELEROMETER[3:]), False)
    assert locate(ground, pickers, frames, site)[0]["mw"] == pytest.approx(locate(ground, pickers)[0]["mw"], abs=0.06)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text.replace("?>", '?><!DOCTYPE x [<!ENTITY a "aaaa">]>', 1), "line 1: it has a DOCTYPE"),
        (lambda text: text.replace("<Source>", "<Source>&a;", 1), "undefined entity"),
        (lambda text: text.replace("<Source>", "<a>" * 50 + "<Source>", 1), "nested past the limit"),
        (lambda text: text[:5000], "not well-formed"),
        (lambda text: text.replace("FDSNStationXML", "quakeml"), "not <FDSNStationXML>"),
        (lambda text: text.replace("1605.0", "deep", 1), r"line \d+: Depth 'deep' is not a number"),
        (lambda text: text.replace(">53.", ">-53."), "no station is near"),
    ],
)
def test_bad_xml_is_refused_with_its_cause(tmp_path, spoil, message):
    path = write_site(tmp_path, inventory())
    (tmp_path / "stations.xml").write_text(spoil((tmp_path / "stations.xml").read_text()))
    with pytest.raises(SiteError, match=message):
        load_site(path)


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_ELEMENTS"])
def test_xml_past_a_limit_is_refused(tmp_path, monkeypatch, limit):
    path = write_site(tmp_path, inventory())
    monkeypatch.setattr(document, limit, 1000)
    with pytest.raises(SiteError, match="the limit of"):
        load_site(path)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("xml")
    return write_site(folder, inventory()), (folder / "stations.xml").read_text()


@given(st.integers(0, 10**6), st.sampled_from(["", "0", "-1", "nan", "1e308", "x", "1e-320", "91"]))
def test_any_value_in_the_xml_gives_a_site_or_a_clear_error(written, which, value):
    path, text = written
    starts = [i + 1 for i, letter in enumerate(text[:9000]) if letter == ">" and text[i + 1] not in "\n<"]
    start = starts[which % len(starts)]
    (path.parent / "stations.xml").write_text(text[:start] + value + text[text.index("<", start) :])
    try:
        assert np.isfinite(load_site(path).receivers.position_m).all()
    except SiteError as error:
        assert "stations.xml" in str(error)


def test_local_magnitude_agrees_with_obspy_and_follows_the_sites_scale(ground, pickers):
    poles = list(np.roots([1, 2 * 0.7 * 2 * np.pi / 0.8, (2 * np.pi / 0.8) ** 2]))
    axes, each = SITE.receivers.axes(SITE.receivers.azimuth_deg, Sensor()), []
    for motion, at_m in zip(
        axes @ (ground.counts - simulate([], 4, SITE).counts), SITE.receivers.position_m, strict=True
    ):
        paz = {"poles": poles, "zeros": [0j], "gain": 1.0, "sensitivity": 2080}
        peaks = [
            np.abs(obspy.Trace(x / 1e9, {"sampling_rate": 2000}).simulate(None, paz).data).max() for x in motion[:2]
        ]
        km = np.linalg.norm(at_m - HERE) / 1e3
        each.append(np.log10(1e3 * np.array(peaks)).mean() + 1.11 * np.log10(km / 100) + 0.00189 * (km - 100) + 3)

    def ml(**keys):
        return locate(ground, pickers, site=with_settings(SITE, local_magnitude=LocalMagnitude(**keys)))[0]["ml"]

    usual = ml()
    assert usual == pytest.approx(np.median(each), abs=0.1)
    assert ml(stations=dict.fromkeys(SITE.receivers.names, 0.3)) == pytest.approx(usual + 0.3, abs=0.011)
    curve = [(km, float(distance_term(LocalMagnitude(), np.array(km))) + 1) for km in (0.2, 0.3, 0.4, 0.6)]
    assert ml(table=curve) == pytest.approx(usual + 1, abs=0.02)
    assert ml(table=[(5, 1.5), (100, 3)]) is None
