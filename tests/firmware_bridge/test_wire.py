import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.errors import FracboxError
from firmware_bridge.frames import NS, Channel, Frame
from firmware_bridge.wire.base import MAX_FRAME_BYTES
from firmware_bridge.wire.choose import WIRES, wire_formats
from firmware_bridge.wire.gcf import ACK, NACK
from firmware_bridge.wire.layout import Layout

START = 1_780_000_000 * NS
LAYOUT = Layout(rate_hz=2000, samples=50)


def codec(name, layout=LAYOUT):
    return wire_formats(name, 1, layout, ["L01"])[0]


def source(size=2**20, samples=1000, seed=0):
    rng = np.random.default_rng(seed)
    return [
        Frame(Channel("", "L01", "", c), START, 2000.0, rng.integers(-size, size, samples, np.int32)) for c in "12Z"
    ]


def encoded(name, frames, layout=LAYOUT):
    sender = codec(name, layout)
    return [*sender.encode(frames), *sender.drain()]


def samples_by_time(frames):
    return {
        (f.channel.code[-1], round((f.start_ns - START) / 5e5) + i): v
        for f in frames
        for i, v in enumerate(f.samples.tolist())
    }


@pytest.mark.parametrize("name", WIRES)
@given(size=st.sampled_from([20, 5000, 2**23]), chunk=st.integers(1, 3000))
def test_samples_survive_any_chunking(name, size, chunk):
    frames, receiver = source(size, 500), codec(name)
    data = b"".join(encoded(name, frames))
    received = [frame for at in range(0, len(data), chunk) for frame in receiver.feed(data[at : at + chunk])]
    assert samples_by_time(received) == samples_by_time(frames)
    assert receiver.skipped_bytes == 0


@pytest.mark.parametrize("name", WIRES)
@given(garbage=st.binary(max_size=300), cut=st.integers(0, 60))
def test_resynchronises_after_garbage_and_a_torn_frame(name, garbage, cut):
    frames = source()
    parts = encoded(name, frames)
    received = codec(name).feed(
        garbage + parts[0][:cut] + b"".join(parts[:3]) + garbage + b"".join(parts[3:]), last=True
    )
    sent, got = samples_by_time(frames), samples_by_time(received)
    assert got.items() <= sent.items()
    assert len(got) == len(sent) or name == "miniseed2"  # with no checksum, a torn header can swallow one record
    assert len(got) > 0.9 * len(sent)


@pytest.mark.parametrize("name", ["miniseed", "gcf", "fixed"])
@given(bit=st.integers(0, 8 * 9000))
def test_a_flipped_bit_never_yields_wrong_samples(name, bit):
    frames = source()
    data = bytearray(b"".join(encoded(name, frames)))
    data[bit // 8] ^= 1 << bit % 8
    got = samples_by_time(codec(name).feed(bytes(data), last=True))
    assert got.items() < samples_by_time(frames).items()
    assert len(got) >= 2000


@given(
    byte_order=st.sampled_from(["little", "big"]),
    counter_bytes=st.sampled_from([0, 1, 2, 4]),
    time=st.sampled_from(["unix_ns", "unix_us", "seconds_microseconds"]),
    spare_bytes=st.integers(0, 3),
    sample_bytes=st.sampled_from([2, 3, 4]),
    order=st.sampled_from(["interleaved", "by_channel"]),
    checksum=st.sampled_from(["crc32", "crc16", "sum16"]),
    samples=st.sampled_from([1, 20]),
)
def test_every_fixed_layout(**keys):
    layout, frames = Layout(rate_hz=2000, **keys), source(2**15, 100)
    assert samples_by_time(codec("fixed", layout).feed(b"".join(encoded("fixed", frames, layout)))) == samples_by_time(
        frames
    )


def test_a_fixed_frame_built_from_the_manual():
    body = (
        bytes.fromhex("A55AC33C")
        + struct.pack("<HQ", 7, START)
        + b"".join(v.to_bytes(3, "little", signed=True) for v in (1, -2, 3, 4, 5, -6))
    )
    frames = codec("fixed", Layout(rate_hz=2000, samples=2)).feed(body + struct.pack("<I", zlib.crc32(body)))
    assert [(f.channel.code, f.start_ns, f.samples.tolist()) for f in frames] == [
        ("1", START, [1, 4]),
        ("2", START, [-2, 5]),
        ("Z", START, [3, -6]),
    ]


def test_gcf_asks_again_for_a_lost_block():
    frames, sender, receiver = source(), codec("gcf"), codec("gcf")
    parts = list(sender.encode(frames))
    received = receiver.feed(b"".join(parts[:4] + parts[5:]))
    replies, block = bytes(receiver.replies), parts[0][4:]
    assert replies[:6] == bytes([ACK, block[7], 0, block[6], block[5], block[4]])
    assert (replies[24], replies[26]) == (NACK, 4)
    receiver.replies.clear()
    received += receiver.feed(b"".join(sender.answer(replies)))
    assert samples_by_time(received) == samples_by_time(frames)
    assert set(receiver.replies[::6]) == {ACK}


def test_a_frame_past_the_limit_is_not_waited_for():
    frames = source()
    parts = encoded("miniseed", frames)
    huge = parts[0][:36] + struct.pack("<I", MAX_FRAME_BYTES) + parts[0][40:60]
    assert samples_by_time(codec("miniseed").feed(huge + b"".join(parts))) == samples_by_time(frames)
    with pytest.raises(FracboxError, match="limit is 65536"):
        codec("fixed", Layout(rate_hz=2000, samples=10_000))


@pytest.mark.parametrize("name", ["gcf", "fixed"])
def test_floats_are_refused_where_only_counts_fit(name):
    with pytest.raises(FracboxError, match="whole counts"):
        encoded(name, [Frame(Channel("", "L01", "", "Z"), START, 2000.0, np.ones(500))])
