"""Time windows from files and from a box's archive."""

import gzip
import json
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import obspy
import pytest

from edge.service.revisions import Reviser
from edge.service.store.archive import Archive, archive_files
from edge.service.store.archive_source import ArchiveSource
from firmware_bridge.files import gcf, miniseed
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS, Channel, Frame
from tests.support.inside import inside
from tests.support.network import until
from tests.support.scenes import assert_same_places, quake, simulate, write_mseed

START_NS = 1_780_000_000 * NS
RATE_HZ = 100
SECONDS = 1200
COUNTS = np.random.default_rng(0).integers(-1000, 1000, (2, RATE_HZ * SECONDS), np.int32)
WHOLE = [Frame(Channel("", name, "", "HHZ"), START_NS, RATE_HZ, COUNTS[i]) for i, name in enumerate(("RA01", "RA02"))]
WINDOWS_S = [(700.255, 731.5), (-5, 3), (1195, 1300), (300, 640), (2000, 2001)]  # in no order


def at(seconds):
    return START_NS + round(seconds * NS)


def frames_between(first_s, last_s):
    return [frame.between(at(second), at(second + 10)) for second in range(first_s, last_s, 10) for frame in WHOLE]


def fill_archive(folder, frames):
    """Of files that hold about a minute each."""
    with closing(Archive(folder, 16 * 30_000)) as archive:
        archive.quota_bytes = 10**9
        for frame in frames:
            archive.append([frame])
    return ArchiveSource(folder)


def source_of(kind, folder):
    if kind == "archive":
        return fill_archive(folder, frames_between(0, SECONDS))
    if kind == "many files":
        for first_s in range(0, SECONDS, 100):
            write_mseed(folder / f"{first_s}.mseed", frames_between(first_s, first_s + 100))
        return Recording([folder])
    for frame in WHOLE:
        header = {"station": frame.channel.station, "channel": "HHZ", "sampling_rate": RATE_HZ}
        trace = obspy.Trace(frame.samples, header | {"starttime": obspy.UTCDateTime(ns=START_NS)})
        path = folder / frame.channel.station
        options = {"byteorder": ">"} if kind == "gzipped big-endian SAC" else {}
        trace.write(str(path), kind.split()[-1], **options)
        if options:
            path.write_bytes(gzip.compress(path.read_bytes(), 1))
    return Recording([folder])


def assert_window(source, first_s, last_s):
    frames = source.window(at(first_s), at(last_s))
    assert [frame.start_ns for frame in frames] == sorted(frame.start_ns for frame in frames)
    for whole in WHOLE:
        expected = whole.between(at(first_s), at(last_s))
        parts = [frame for frame in frames if frame.channel.station == whole.channel.station]
        assert [sample for part in parts for sample in part.samples.tolist()] == expected.samples.tolist()
        assert not parts or parts[0].start_ns == expected.start_ns


@pytest.mark.parametrize("kind", ["MSEED", "GCF", "SAC", "gzipped big-endian SAC", "many files", "archive"])
def test_a_window_holds_exactly_its_samples(tmp_path, kind):
    source = source_of(kind, tmp_path)
    for first_s, last_s in WINDOWS_S:
        assert_window(source, first_s, last_s)


@pytest.mark.parametrize(
    ("kind", "module", "decoder", "most_calls"),
    [("MSEED", miniseed, "parse_record", 4), ("GCF", gcf, "decode_block", 4), ("SAC", obspy, "read", 0)],
)
def test_a_window_is_read_without_the_rest_of_its_file(tmp_path, kind, module, decoder, most_calls):
    source = source_of(kind, tmp_path)
    with patch.object(module, decoder, wraps=getattr(module, decoder)) as decoding:
        assert_window(source, 1000, 1001)
    assert decoding.call_count <= most_calls


def test_only_the_archive_files_near_a_window_are_indexed_and_only_once(tmp_path):
    source = source_of("archive", tmp_path)
    with patch.object(miniseed, "read", wraps=miniseed.read) as indexing:
        assert_window(source, 500, 501)
        assert_window(source, 500.5, 502)
    assert 0 < indexing.call_count < len(archive_files(tmp_path)) / 2


def test_an_archive_is_read_while_it_grows_and_after_a_power_cut(tmp_path):
    source = ArchiveSource(tmp_path)
    assert source.window(at(0), at(10)) == []
    with closing(Archive(tmp_path, 10**9)) as archive:
        for first_s in (0, 10):
            archive.append(frames_between(first_s, first_s + 10))
            assert_window(source, 0, first_s + 10)
        archive.append(frames_between(20, 30))

    (path,) = archive_files(tmp_path)
    path.write_bytes(path.read_bytes()[:-100])
    (tmp_path / f"{10**6:016d}-20260528T202710.mseed").touch()
    (tmp_path / f"{10**7:016d}-20260528T202720.mseed").write_bytes(bytes(500))
    assert_window(source, 0, 20)


def test_an_archive_is_searched_across_a_step_of_the_clock(tmp_path):
    a_year_ahead = [replace(frame, start_ns=frame.start_ns + 365 * 86400 * NS) for frame in frames_between(0, 90)]
    source = fill_archive(tmp_path, a_year_ahead + frames_between(0, 400))
    assert_window(source, 0, 100)


def test_an_event_whose_file_is_lost_is_relocated_from_the_archive(tmp_path, pickers):
    simulation = simulate([quake(2.0)], 5)
    with inside(tmp_path, simulation.site, pickers) as box:
        box.play(simulation.frames())
        (event_id,) = box.ids()
        reviser = Reviser(box.processor, tmp_path / "e", tmp_path / "a")

        def relocated(review_id):
            picks = box.catalogue.versions(event_id)[0]["picks"]
            decision = {"event_id": event_id, "review_id": review_id, "accepted": True, "picks": picks}
            reviser.on_revise(SimpleNamespace(payload=json.dumps(decision).encode(), retain=False))
            until(lambda: box.catalogue.versions(event_id)[-1].get("review", {}).get("id") == review_id)
            return box.catalogue.versions(event_id)[-1]

        from_file = relocated("first")
        (tmp_path / "e" / f"{event_id}.mseed").unlink()
        from_archive = relocated("second")
    assert from_file["review"]["fault"] is from_archive["review"]["fault"] is None
    assert_same_places([from_archive], [from_file], within_m=2)
