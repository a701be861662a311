"""The SeedLink client, against servers that answer as SeisComP's and ringserver do."""

import math
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge import ports
from firmware_bridge.errors import LinkError
from firmware_bridge.frames import NS, Channel, Frame
from firmware_bridge.seedlink import port as seedlink
from firmware_bridge.seedlink import positions
from firmware_bridge.seedlink.packets import Packet, Packets
from firmware_bridge.wire.miniseed import pack
from tests.support.network import PATIENCE_S, until
from tests.support.ports import reading
from tests.support.seedlink import DIALECTS, packet, seedlink_server

STATIONS = ["XX_A", "XX_B"]
START_NS = 1_700_000_000 * NS + 400_000_000  # within a second, which is all that a command can say
RELEASED = Path(__file__).parent / "released" / "0f48a78"
each_dialect = pytest.mark.parametrize("dialect", DIALECTS)


@pytest.fixture(autouse=True)
def _no_timeouts(monkeypatch):
    monkeypatch.setattr(positions, "_SAVE_S", -1.0)
    monkeypatch.setattr(seedlink, "_POLL_S", 0.02)
    monkeypatch.setattr(seedlink, "_ANSWER_S", PATIENCE_S)
    monkeypatch.setattr(seedlink, "_FIRST_PACKET_S", math.inf)
    monkeypatch.setattr(ports, "SILENT_LINK_S", math.inf)
    monkeypatch.setattr(ports, "_RETRY_S", 0.01)


@pytest.fixture
def memory(tmp_path):
    return tmp_path / "seedlink.json"


def frames(first_s, count=3, stations="AB", code="GPZ"):
    samples = np.arange(50, dtype=np.int32)
    return [
        Frame(Channel("XX", name, "", code), START_NS + second * NS, 50.0, samples + second)
        for second in range(first_s, first_s + count)
        for name in stations
    ]


def records(server, first=0, stations=STATIONS):
    return b"".join(one.record for one in server.ring[first:] if one.station in stations)


def client(url, memory):
    return reading(lambda deliver: seedlink.SeedLinkPort(url, memory, deliver))


def stream_to(server, got, added):
    """Add frames once the client listens, and wait for the last of them."""
    until(lambda: server.listeners)
    server.add(added)
    until(lambda: got.endswith(server.ring[-1].record))


def wait_for_save(server, memory):
    last = server.ring[-1]
    until(lambda: positions.Positions(memory).last.get(last.station) == (last.sequence, last.start_ns))


@each_dialect
@pytest.mark.parametrize("named", ["", "/XX_A,XX_B", "/XX_*", "/XX_?,XX_B"])
def test_it_resumes_after_a_break_and_after_a_restart(memory, dialect, named):
    with seedlink_server(dialect, STATIONS) as server:
        with client(server.url + named, memory) as (port, got):
            stream_to(server, got, frames(0))
            with server.outage():
                server.add(frames(3))
            wait_for_save(server, memory)
            assert (got, port.reopened, port.error, port.missing_stations) == (records(server), 1, None, [])
        server.add(frames(6))
        with client(server.url + named, memory) as (_, got):
            wait_for_save(server, memory)
            assert got == records(server, 12)
    assert ("SLPROTO 4.0" in server.commands) == (dialect == "ringserver-4")


@each_dialect
def test_stations_that_are_not_named_stay_away(memory, dialect):
    with seedlink_server(dialect, STATIONS) as server, client(f"{server.url}/X?_B", memory) as (_, got):
        stream_to(server, got, frames(0))
        assert got == records(server, stations=["XX_B"])


def test_a_digitizer_that_lists_no_stations_gives_its_one(memory):
    with seedlink_server("seiscomp", ["XX_A"]) as server:
        server.lists_stations = False
        with client(server.url, memory) as (_, got):
            stream_to(server, got, frames(0, stations="A"))
            with server.outage():
                server.add(frames(3, stations="A"))
            until(lambda: got == records(server))


@each_dialect
@pytest.mark.parametrize("named", ["", "/XX_A,XX_B"])
@pytest.mark.parametrize("restart", [False, True])
def test_after_a_long_break_it_gets_what_the_server_still_holds(memory, dialect, named, restart):
    def long_break():
        with server.outage():
            server.add(frames(3, 20))
            server.overwrite()
            server.add(frames(23))

    with seedlink_server(dialect, STATIONS) as server:
        server.seq_gap_limit = 10
        with client(server.url + named, memory) as (_, got):
            stream_to(server, got, frames(0))
            wait_for_save(server, memory)
            if not restart:
                long_break()
                wait_for_save(server, memory)
        if restart:
            long_break()
            with client(server.url + named, memory) as (_, got):
                wait_for_save(server, memory)
    assert got.endswith(records(server, server.oldest + 1))  # ringserver never gives its oldest packet


@pytest.mark.parametrize("dialect", ["ringserver-2020", "ringserver-4"])
def test_a_sequence_number_that_now_belongs_to_a_later_packet_skips_nothing(memory, dialect):
    with seedlink_server(dialect) as server, client(server.url, memory) as (_, got):
        stream_to(server, got, frames(0))
        with server.outage():
            server.renumber()
            server.add(frames(3, 6))
        wait_for_save(server, memory)
        assert got.endswith(records(server, server.oldest + 1))


@each_dialect
def test_the_time_that_it_sends_costs_no_packet_of_a_channel_that_lags(memory, dialect):
    with seedlink_server(dialect, STATIONS) as server, client(server.url, memory) as (_, got):
        stream_to(server, got, frames(0, 5))
        with server.outage():
            server.add(frames(0, 5, code="GPN"))
        wait_for_save(server, memory)
        until(lambda: got == records(server))


@each_dialect
def test_one_time_stamp_in_the_future_does_not_block_what_follows(memory, dialect):
    now_s = (time.time_ns() - START_NS) // NS
    with seedlink_server(dialect, STATIONS) as server, client(server.url, memory) as (_, got):
        stream_to(server, got, frames(now_s + 10**8, 1))
        with server.outage():
            server.add(frames(now_s + 3600))
        until(lambda: got == records(server))


def test_a_server_that_refuses_times_resumes_by_sequence_number(memory):
    with seedlink_server("seiscomp", STATIONS) as server, client(server.url, memory) as (_, got):
        server.window_extraction = False
        stream_to(server, got, frames(0))
        with server.outage():
            server.add(frames(3))
        until(lambda: got == records(server))


@each_dialect
def test_it_resumes_from_the_file_of_a_release_that_kept_no_times(memory, dialect):
    shutil.copy(RELEASED / f"seedlink-{dialect}.json", memory)  # written after 12 s of both stations
    with seedlink_server(dialect, STATIONS) as server:
        server.add(frames(0, 15))
        with client(server.url, memory) as (_, got):
            wait_for_save(server, memory)
    assert got == records(server, 24)


def test_a_damaged_record_leaves_a_position_without_a_time(memory):
    kept = positions.Positions(memory)
    kept.advance([Packet("XX_A", 7, bytes(512))])
    until(lambda: kept.save_if_due() or positions.Positions(memory).last.get("XX_A") == (7, None))


@each_dialect
def test_a_station_that_the_server_lacks_is_logged_once_and_listed_until_it_comes(memory, dialect, monkeypatch, caplog):
    with seedlink_server(dialect, ["XX_A"]) as server, client(f"{server.url}/XX_A,XX_B", memory) as (port, got):
        stream_to(server, got, frames(0, stations="A"))
        monkeypatch.setattr(seedlink, "_FIRST_PACKET_S", 0.0)
        until(lambda: port.missing_stations == ["XX_B"])
        for connections, stations in enumerate([["XX_A"], ["XX_A"], STATIONS], 2):
            server.stations = stations
            with server.outage():
                assert port.missing_stations == ["XX_B"]
            until(lambda connections=connections: server.listeners == connections)
        server.add(frames(3))
        until(lambda: port.missing_stations == [])
    assert caplog.text.count("the server has no data of") == caplog.text.count("no data of XX_B\n") == 1


def test_a_server_that_has_none_of_the_stations_is_logged_once(memory, caplog):
    with seedlink_server("seiscomp", STATIONS) as server, client(f"{server.url}/XX_C,YY_*", memory) as (port, _):
        until(lambda: server.commands.count("HELLO") > 5)
        assert (port.missing_stations, port.error) == (["XX_C", "YY_*"], "the server grants none of the stations")
    assert len(caplog.records) == 2


@each_dialect
def test_earthscopes_client_resumes_from_those_servers_too(dialect):
    theirs = pytest.importorskip("seedlink_client")
    with seedlink_server(dialect, STATIONS) as server:
        server.add(frames(0))
        with theirs.SeedLink("127.0.0.1", server.port, timeout=PATIENCE_S) as their_client:
            their_client.add_stream("XX_B", seqnum=server.ring[1].sequence)
            packets = their_client.collect()
            assert next(packets).payload + next(packets).payload == records(server, 2, ["XX_B"])


@pytest.mark.parametrize("dialect", ["seiscomp", "ringserver-2020"])
def test_obspys_client_reads_those_servers(dialect):
    from obspy.clients.seedlink.client.seedlinkconnection import SeedLinkConnection

    with seedlink_server(dialect, STATIONS) as server:
        server.add(frames(0))
        their_client = SeedLinkConnection(timeout=PATIENCE_S)
        their_client.set_sl_address(f"127.0.0.1:{server.port}")
        their_client.add_stream("XX", "B", "GPZ", server.ring[1].sequence, None)
        trace = their_client.collect().get_trace()
        their_client.close()
    assert (trace.id, trace.data[0]) == ("XX.B..GPZ", 1)


def stream(version):
    how = (2, 512) if version == 3 else (3, 4096)
    return [(f"XX_{f.channel.station}", i, next(pack(f, *how))) for i, f in enumerate(frames(0, 2))]


@given(st.sampled_from([3, 4]), st.integers(1, 700))
def test_packets_do_not_depend_on_how_the_bytes_come(version, size):
    info = b"SLINFO *" + stream(3)[0][2] if version == 3 else b"SEJI\x02" + bytes(12) + b"{}"
    data, parser = info + b"".join(packet(version, *one) for one in stream(version)), Packets()
    assert [p for at in range(0, len(data), size) for p in parser.feed(data[at : at + size])] == stream(version)


@pytest.mark.parametrize("version", [3, 4])
def test_damaged_packets_end_the_session_and_nothing_else(version):
    rng, sound, refused = np.random.default_rng(0), b"".join(packet(version, *one) for one in stream(version)), 0
    for _ in range(3000):
        damaged, parser = bytearray(sound), Packets()
        at = rng.integers(80) + rng.integers(4) * len(sound) // 4
        damaged[at : at + rng.integers(3)] = rng.bytes(rng.integers(6))
        try:
            assert sum(len(one.record) for one in parser.feed(bytes(damaged)) + parser.feed(b"")) <= len(damaged)
        except ValueError:
            refused += 1
    assert 0 < refused < 3000


@pytest.mark.parametrize("name", ["seedlink://", "seedlink://a:b", "seedlink://u@a", "seedlink://a/XX_A%0D%0ABYE"])
def test_a_bad_seedlink_address(name, tmp_path):
    with pytest.raises(LinkError, match="seedlink://HOST:PORT"):
        seedlink.SeedLinkPort(name, tmp_path / "m", print)


def test_a_thousand_named_stations_all_stream_and_have_their_positions_saved(memory):
    names = [f"R{number}" for number in range(1000)]
    stations = [f"XX_{name}" for name in names]
    with seedlink_server("ringserver-4") as server, client(f"{server.url}/{','.join(stations)}", memory) as (port, got):
        stream_to(server, got, frames(0, 1, names))
        assert got == records(server, stations=set(stations))
        wait_for_save(server, memory)
        assert not port.missing_stations
    assert positions.Positions(memory).last.keys() == {*stations, positions.ANY_STATION}
