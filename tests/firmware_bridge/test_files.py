"""Recorded formats, against what ObsPy writes and reads."""

import struct
import warnings

import numpy as np
import obspy
import pytest
from obspy.core import AttribDict
from obspy.io.segy.segy import SEGYBinaryFileHeader, SEGYTraceHeader

import fracbox
from edge.catalogue.rows import event_row
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS, from_iso
from tests.support.scenes import REFERENCE, assert_same_places, needs_reference, write_mseed


def stream_of(simulation):
    def header(f):
        return {
            "station": f.channel.station,
            "channel": f.channel.code,
            "sampling_rate": f.rate_hz,
        }

    start = {"starttime": obspy.UTCDateTime(ns=simulation.start_ns)}
    return obspy.Stream([obspy.Trace(f.samples, header(f) | start) for f in simulation.frames(10**6)])


def write_segy(path, stream, encoding=1, headers=lambda i: {}, system=1):
    for i, trace in enumerate(stream):
        trace.data, trace.stats.segy = trace.data.astype(np.float32), AttribDict(trace_header=SEGYTraceHeader())
        for key, value in headers(i).items():
            setattr(trace.stats.segy.trace_header, key, value)
    stream.stats = AttribDict(textual_file_header=b"", binary_file_header=SEGYBinaryFileHeader())
    stream.stats.binary_file_header.measurement_system = system
    stream.write(str(path), "SEGY", data_encoding=encoding)
    return path


def write_seg2(path, stream, delay_s):
    def strings(*texts):
        return b"".join(struct.pack("<H", len(t) + 3) + t.encode() + b"\0" for t in texts) + b"\0\0"

    start = stream[0].stats.starttime - delay_s
    head = strings(f"ACQUISITION_DATE {start.strftime('%d/%b/%Y')}", f"ACQUISITION_TIME {start.strftime('%H:%M:%S')}")
    blocks = []
    for trace in stream:
        text = strings(f"SAMPLE_INTERVAL {trace.stats.delta}", f"DELAY {delay_s}").ljust(64, b"\0")
        blocks.append(
            struct.pack("<HHIIB19x", 0x4422, 96, 4 * len(trace), len(trace), 2)
            + text
            + trace.data.astype("<i4").tobytes()
        )
    pointers = 32 + 4 * len(blocks) + len(head) + np.cumsum([0, *map(len, blocks[:-1])])
    descriptor = struct.pack("<HHHHB2sB2s18x", 0x3A55, 1, 4 * len(blocks), len(blocks), 1, b"\0", 1, b"\n")
    path.write_bytes(descriptor + pointers.astype("<u4").tobytes() + head + b"".join(blocks))


@pytest.mark.parametrize("kind", ["mseed2", "segy", "seg2", "sac", "gcf", "many files"])
def test_every_format_gives_the_same_events(stage, tmp_path, kind):
    stream = stream_of(stage.simulation)
    if kind == "mseed2":
        stream.write(str(tmp_path / "a.mseed"), "MSEED", reclen=512, byteorder="<")
    elif kind == "segy":
        write_segy(tmp_path / "a.sgy", stream)
    elif kind == "seg2":
        write_seg2(tmp_path / "a.dat", stream, -1.0)
    elif kind == "many files":
        frames = list(stage.simulation.frames())
        for i in range(7):
            write_mseed(tmp_path / f"{9 - i}.mseed", frames[24 * i : 24 * i + 30])  # they overlap, too
    else:
        for trace in stream:
            options = {"stream_id": f"0{trace.stats.station}{trace.stats.channel[-1]}0"} if kind == "gcf" else {}
            trace.write(str(tmp_path / f"{trace.id}.{kind}"), kind.upper(), **options)
    rows = [event_row(event) for event in fracbox.process(stage.site, tmp_path)]
    assert_same_places(rows, stage.rows)
    assert [row["event_id"] for row in rows] == stage.ids


def test_segy_scalars_feet_delay_and_component_codes(stage, tmp_path):
    def headers(i):
        place = {"group_coordinate_x": 123456, "group_coordinate_y": -500, "receiver_group_elevation": -60 - i // 3}
        scalars = {
            "scalar_to_be_applied_to_all_coordinates": -100,
            "scalar_to_be_applied_to_all_elevations_and_depths": 100,
        }
        return place | scalars | {"delay_recording_time": 250, "trace_identification_code": (12, 14, 13)[i % 3]}

    recording = Recording([write_segy(tmp_path / "a.sgy", stream_of(stage.simulation), 5, headers, system=2)])
    assert recording.start_ns == stage.simulation.start_ns + NS // 4
    assert [(c.station, c.code) for c in recording.rates_hz][:4] == [
        ("T001", "Z"),
        ("T001", "1"),
        ("T001", "2"),
        ("T002", "Z"),
    ]
    assert recording.positions_m["T002"] == pytest.approx((1234.56 * 0.3048, -5 * 0.3048, 6100 * 0.3048))


def test_segy_with_over_32767_samples(tmp_path):
    samples, path = np.arange(40_000, dtype=">f4"), tmp_path / "long.sgy"
    binary, header = bytearray(400), bytearray(240)
    struct.pack_into(">HxxHxxH", binary, 16, 250, 40_000, 5)
    struct.pack_into(">HH", header, 114, 40_000, 250)
    struct.pack_into(">5H", header, 156, 2026, 32, 1, 2, 3)
    path.write_bytes(b" " * 3200 + binary + (header + samples.tobytes()) * 3)
    frames = list(Recording([path]).frames())
    assert [(f.rate_hz, f.start_ns, f.samples[-1]) for f in frames] == [
        (4000, from_iso("2026-02-01T01:02:03Z"), 39_999)
    ] * 3


def test_damage_is_named_and_the_rest_is_read(stage, tmp_path, caplog):
    data = stage.recording.read_bytes()
    (tmp_path / "a.mseed").write_bytes(data[:5000] + b"x" * 99 + data[5000:-700])
    assert len(list(fracbox.process(stage.site, tmp_path / "a.mseed"))) == 6
    assert "bytes are no whole miniSEED record" in caplog.text


@pytest.mark.parametrize("content", [b"", b"station,east_m\n" * 400, b"\x55\x3a" + b"\xff" * 90, b"\x1f\x8b\x08junk"])
def test_what_is_no_recording_is_refused_by_name(tmp_path, content):
    (tmp_path / "odd.bin").write_bytes(content)
    with pytest.raises(fracbox.FracboxError, match=r"odd\.bin"):
        Recording([tmp_path / "odd.bin"])


@needs_reference
def test_vendors_files():
    # ObsPy leaves out recording delays, and takes local time where a file also has UTC.
    later_s = {
        "1.sgy_first_trace": -0.1,
        "20180307_031245000.0.seg2": -0.01,
        "20130107_103041000.CET.3c.cont.0.seg2.gz": -3600,
    }
    paths = sorted((REFERENCE / "formats").iterdir())
    assert len(paths) == 9
    for path in paths:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stream = obspy.read(str(path))
        recording = Recording([path])
        assert len(recording.rates_hz) == len(stream)
        for (channel, rate_hz), trace in zip(recording.rates_hz.items(), stream, strict=True):
            samples = np.concatenate([f.samples for f in recording.frames() if f.channel == channel])
            assert rate_hz == trace.stats.sampling_rate
            assert samples == pytest.approx(trace.data * trace.stats.calib / stream[0].stats.calib)
        if stream[0].stats.starttime.year > 1970:
            assert recording.start_ns == stream[0].stats.starttime.ns + round(later_s.get(path.name, 0) * NS)
