"""Files and alignment with thousands of channels."""

import resource
import struct
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from obspy.io.sac import SACTrace

from firmware_bridge.alignment.aligner import Aligner
from firmware_bridge.alignment.render import render, render_all
from firmware_bridge.errors import RecordError
from firmware_bridge.files.base import Reading
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import MAX_CHANNELS, NS, Channel, Frame, cut_frames, join_frames, samples_between
from firmware_bridge.wire.miniseed import pack

START_NS = 1_780_000_000 * NS
GRID_HZ = 343


def noise(number, samples, level=500):
    counts = np.random.default_rng(number).normal(0, level, samples).round().astype(np.int32)
    return Frame(Channel("XX", f"R{number}", "", "DPZ"), START_NS, 250.0, counts)


def in_parts(frame, size):
    return [frame.part(first, first + size) for first in range(0, len(frame.samples), size)]


@contextmanager
def open_files_limited(count):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (count, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def write_segy(path, positions, records=1, code=0):
    head = bytearray(3600)
    struct.pack_into(">h", head, 3224, 2)
    with path.open("wb") as file:
        file.write(head)
        for record in range(records):
            for number, east in enumerate(positions):
                header = bytearray(240)
                struct.pack_into(">i", header, 8, record)
                struct.pack_into(">h", header, 28, code)
                struct.pack_into(">i", header, 80, east + 1)
                struct.pack_into(">HH", header, 114, 250, 4000)
                struct.pack_into(">6h", header, 156, 2026, 10, 1, 1, record, 4)
                file.write(header + np.full(250, 10 * number + record, ">i4").tobytes())
    return path


@pytest.mark.parametrize("kind", ["mseed", "sac"])
def test_more_files_than_may_be_open_are_read_together_in_short_frames(tmp_path, kind):
    wholes = [noise(number, 12_000) for number in range(400)]
    for whole in wholes:
        path = tmp_path / f"{whole.channel.station}.{kind}"
        if kind == "sac":
            SACTrace(kstnm=path.stem, kcmpnm="DPZ", delta=0.004, data=whole.samples.astype("f4")).write(str(path))
        else:
            path.write_bytes(b"".join(pack(whole)))
    with open_files_limited(300):
        frames = list(Recording([tmp_path]).frames())
    assert [frame.start_ns for frame in frames] == sorted(frame.start_ns for frame in frames)
    assert max(len(frame.samples) for frame in frames) < 5000
    for whole in wholes[::57]:
        (joined,) = join_frames(frame for frame in frames if frame.channel.station == whole.channel.station)
        assert np.array_equal(joined.samples, whole.samples)


def test_a_file_that_vanishes_while_it_is_read_is_named(tmp_path):
    path = tmp_path / "a.mseed"
    path.write_bytes(b"".join(pack(noise(0, 50_000))))
    frames = Recording([path]).frames()
    next(frames)
    path.unlink()
    with pytest.raises(RecordError, match=r"a\.mseed: No such file"):
        list(frames)


@pytest.mark.parametrize(("sharing", "code"), [(1, 0), (2, 0), (3, 12)])
def test_each_of_4000_traces_is_a_vertical_also_where_receivers_are_co_located(tmp_path, sharing, code):
    path = write_segy(tmp_path / "a.segy", np.arange(4000) // sharing, records=2, code=code)
    frames = list(Recording([path], Reading(receivers=4000)).frames())
    assert [frame.samples[0] for frame in frames] == [
        10 * number + record for record in (0, 1) for number in range(4000)
    ]
    assert (frames[-1].channel.station, frames[-1].channel.code) == ("T4000", "Z")


def test_more_channels_than_the_limit_are_refused(tmp_path):
    count = MAX_CHANNELS + 1
    (tmp_path / "a.mseed").write_bytes(b"".join(b"".join(pack(noise(number, 10))) for number in range(count)))
    for path in tmp_path / "a.mseed", write_segy(tmp_path / "a.segy", range(count)):
        with pytest.raises(RecordError, match=r"4097 .* the limit is 4096"):
            Recording([path])


@pytest.mark.parametrize(("first_s", "last_s"), [(0, 4), (1, 4), (1.3, 2.1), (0, 2.2)])
def test_many_channels_are_rendered_as_each_is_alone_wherever_their_samples_end(first_s, last_s):
    wholes = [noise(number, 1000, level=(3, 500)[number % 2]) for number in range(300)]
    wholes[200:] = [replace(whole, start_ns=START_NS - 31_250 * n) for n, whole in enumerate(wholes[200:])]
    wholes[7].samples[400:440] = 60_000
    wholes[9].samples[:] += 50_000
    wholes[9].samples[400] = 0
    span_ns = START_NS + round(first_s * NS), START_NS + round(last_s * NS)
    channels = [in_parts(whole, 100 + number) for number, whole in enumerate(wholes)]
    first = (START_NS // NS + 1) * GRID_HZ
    values, clipped = render_all(channels, first, 512, GRID_HZ, span_ns)
    expected = [render(cut_frames(frames, *span_ns), first, 512, GRID_HZ)[0] for frames in channels]
    np.testing.assert_allclose(values[:200], expected[:200], atol=1e-6)
    np.testing.assert_allclose(values[200:], expected[200:], atol=15)  # a 512th of a sample, on clocks of their own
    assert np.flatnonzero(clipped.any(axis=1)).tolist() == [7]


@pytest.mark.parametrize("order", [np.arange(4000), np.random.default_rng(0).permutation(4000)])
def test_a_jump_is_one_clock_step_only_if_all_4000_channels_have_it(order):
    aligner = Aligner(4000, GRID_HZ, 512, patience_s=2.0)
    frame = noise(0, 25)
    for after_s, channels in (0, order), (1, order), (2, order[1:]):
        for channel in channels.tolist():
            aligner.add(channel, replace(frame, start_ns=START_NS + after_s * NS))
    assert (aligner.counts.clock_steps, aligner.counts.last_step_s) == (1, 0.9)


def test_short_frames_are_remembered_as_few_with_the_same_samples_and_gaps():
    parts = in_parts(noise(0, 5000), 25)
    del parts[70]
    aligner = Aligner(1000, GRID_HZ, 512, patience_s=0.5, memory_s=30)
    for part in parts:
        aligner.add(0, part)
        list(aligner.steps())
    remembered = aligner.frames(0, START_NS, START_NS + 20 * NS)
    assert len(remembered) < len(parts) / 4
    assert [(run.start_ns, run.samples.tolist()) for run in join_frames(remembered)] == [
        (run[0].start_ns, [sample for part in run for sample in part.samples]) for run in (parts[:70], parts[70:])
    ]


def test_the_samples_of_many_frames_in_a_window_are_those_of_each():
    frames = [replace(noise(number, 100), start_ns=START_NS + 1_333_333 * number) for number in range(300)]
    span_ns = START_NS + 200_000_000, START_NS + 450_000_000
    for frame, samples in zip(frames, samples_between(frames, *span_ns), strict=True):
        assert np.array_equal(samples, frame.between(*span_ns).samples)
