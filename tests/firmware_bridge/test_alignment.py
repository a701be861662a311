from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.alignment.aligner import TICK_NS, Aligner, Tick
from firmware_bridge.frames import NS, Channel, Frame

START = 1_780_000_000 * NS


def wave(seconds):
    return 1e6 + 1000 * np.sin(2 * np.pi * 83 * seconds)


def frames_of(rate_hz, size, seconds=3.0, offset_s=0.0):
    samples = wave(offset_s + np.arange(round(seconds * rate_hz)) / rate_hz)
    whole = Frame(Channel("", "A", "", "Z"), START + round(offset_s * NS), rate_hz, samples)
    return [whole.part(first, first + size) for first in range(0, len(samples), size)]


def align(arrivals, channels=1, patience_s=None):
    aligner, blocks = Aligner(channels, 2000, 1024, patience_s), []
    for channel, frame in arrivals:
        aligner.add(channel, frame)
        blocks += aligner.blocks()
    blocks += aligner.blocks(last=True)
    seconds = np.concatenate([block.first + np.arange(1024) for block in blocks]) - START // NS * 2000
    return seconds / 2000, np.hstack([block.samples for block in blocks]), aligner.counts


@given(
    rate_hz=st.sampled_from([500.0, 1000.0, 2000.0, 3333.0, 8000.0]),
    size=st.integers(20, 4000),
    offset_s=st.floats(0, 1),
)
def test_any_rate_and_phase_lands_on_the_grid_with_no_delay(rate_hz, size, offset_s):
    seconds, (values,), _ = align((0, frame) for frame in frames_of(rate_hz, size, 1.5, offset_s))
    inside = (seconds > offset_s + 0.02) & (seconds < offset_s + 1.48)
    assert np.abs(values - wave(seconds))[inside].max() < 10


def test_one_wild_stamp_does_not_carry_the_stream_away():
    frames = frames_of(2000.0, 200, 8)
    wild = replace(frames[20], start_ns=START + 86400 * NS)
    arrivals = [
        (channel, wild if (channel, i) == (1, 20) else frame) for i, frame in enumerate(frames) for channel in range(3)
    ]
    seconds, values, counts = align(arrivals, 3, 2.0)
    assert np.isfinite(values[:, seconds < 10]).sum(axis=1).tolist() == [16000, 15800, 16000]
    assert counts.clock_steps == 0


def test_a_slow_port_is_waited_for():
    frames = frames_of(2000.0, 200, 6)
    arrivals = sorted(
        [(i, 0, f) for i, f in enumerate(frames)] + [(i + 15, 1, f) for i, f in enumerate(frames)], key=lambda a: a[:2]
    )
    _, values, counts = align((arrival[1:] for arrival in arrivals), 2, 2.0)
    assert np.isfinite(values).sum(axis=1).tolist() == [12000, 12000]
    assert counts.unused == 0


@pytest.mark.parametrize("clip", [True, False])
def test_clipping_is_told_from_quiet_counts(clip):
    samples = (
        np.rint(np.random.default_rng(0).normal(0, 20_000 if clip else 2, 20_000)).clip(-32768, 32767).astype(np.int32)
    )
    aligner = Aligner(1, 2000, 1024)
    aligner.add(0, Frame(Channel("", "A", "", "Z"), START, 2000.0, samples))
    assert any(block.clipped.any() for block in aligner.blocks(last=True)) == clip


@pytest.mark.parametrize("patience_s", [None, 2.0])
@pytest.mark.parametrize("breaks_ms", range(1010, 2000, 130))
def test_every_sample_lies_in_a_tick_also_before_a_gap_and_at_the_end(patience_s, breaks_ms):
    aligner, whole = Aligner(1, 2000, 512, patience_s), Frame(Channel("", "A", "", "Z"), 0, 1000.0, np.arange(6000.0))
    frames = [whole.part(first, first + 10) for first in (*range(0, breaks_ms, 10), *range(3000, 3000 + breaks_ms, 10))]
    steps = []
    for frame in frames:
        aligner.add(0, frame)
        steps += aligner.steps()
    ends_ns = {step.end_ns for step in (*steps, *aligner.steps(last=True)) if isinstance(step, Tick)}
    assert {(frame.start_ns // TICK_NS + 1) * TICK_NS for frame in frames} <= ends_ns
