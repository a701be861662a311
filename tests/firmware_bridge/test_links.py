"""Ports that are links: SeedLink, a plain socket, and RFC 2217."""

import socket
import threading
import time
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import numpy as np
import pytest
import serial
from hypothesis import given
from hypothesis import strategies as st
from serial.rfc2217 import PortManager

from firmware_bridge import ports
from firmware_bridge.errors import LinkError
from firmware_bridge.frames import NS, Channel, Frame
from firmware_bridge.seedlink import port as seedlink
from firmware_bridge.seedlink.packets import Packets
from firmware_bridge.wire.miniseed import pack
from tests.support.network import until
from tests.support.seedlink import packet, seedlink_server

STATIONS = ["XX_A", "XX_B"]


def frames(first, count=3):
    samples = np.arange(50, dtype=np.int32)
    return [
        Frame(Channel("XX", name, "", "GPZ"), (1_780_000_000 + i) * NS, 50.0, samples + i)
        for i in range(first, first + count)
        for name in "AB"
    ]


def everything(server, first=0):
    return b"".join(record for _, record in server.ring[first:])


@contextmanager
def reading(make):
    got, stop = bytearray(), threading.Event()
    port = make(got.extend)
    thread = threading.Thread(target=port.read_until, args=[stop])
    thread.start()
    try:
        yield port, got
    finally:
        stop.set()
        thread.join()


@pytest.mark.parametrize(("version", "listed", "named"), [(4, 0, 0), (4, 0, 1), (3, 1, 0), (3, 0, 1), (3, 0, 0)])
def test_seedlink_resumes_after_a_break_and_after_a_restart(tmp_path, monkeypatch, version, listed, named):
    monkeypatch.setattr(seedlink, "_SAVE_S", 0.0)
    with seedlink_server(version, STATIONS * listed) as server:
        url = server.url + "/XX_A,XX_B" * named

        def make(deliver):
            return seedlink.SeedLinkPort(url, tmp_path / "memory.json", deliver)

        with reading(make) as (port, got):
            until(lambda: server.listeners == 1)
            server.add(frames(0))
            until(lambda: got == everything(server))
            server.cut()
            server.add(frames(3))
            until(lambda: got == everything(server) and '"*": 11' in (tmp_path / "memory.json").read_text())
            assert (port.reopened, port.error) == (1, None)
        server.add(frames(6))
        with reading(make) as (_, got):
            until(lambda: got == everything(server, 12))
    assert ("SLPROTO 4.0" in server.commands) == (version == 4)


@pytest.mark.parametrize("version", [3, 4])
def test_earthscopes_client_resumes_from_that_server_with_the_same_words(tmp_path, version):
    theirs = pytest.importorskip("seedlink_client")
    with seedlink_server(version) as server:
        server.add(frames(0))
        with theirs.SeedLink("127.0.0.1", server.port) as client:
            client.add_stream("XX_B", seqnum=1)
            packets = client.collect()
            received = [next(packets) for _ in range(2)]
        their_words = [line.replace("0x", "") for line in server.commands if line.startswith(("STATION", "DATA"))]
        server.commands.clear()
        (tmp_path / "m").write_text('{"format": 1, "sequences": {"XX_B": 1}}')
        with reading(lambda deliver: seedlink.SeedLinkPort(f"{server.url}/XX_B", tmp_path / "m", deliver)) as (_, got):
            until(lambda: got == b"".join(one.payload for one in received))
    assert [(one.station_id, one.seqnum) for one in received] == [("XX_B", 3), ("XX_B", 5)]
    station, data = [line for line in server.commands if line.startswith(("STATION", "DATA"))]
    assert (station, int(data.split()[1])) == (their_words[0], int(their_words[1].split()[1]))


def test_obspys_client_reads_that_server():
    from obspy.clients.seedlink.client.seedlinkconnection import SeedLinkConnection

    with seedlink_server(3) as server:
        server.add(frames(0))
        client = SeedLinkConnection(timeout=20)
        client.set_sl_address(f"127.0.0.1:{server.port}")
        client.add_stream("XX", "B", "GPZ", 1, None)
        trace = client.collect().get_trace()
        client.close()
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


def test_a_silent_socket_is_opened_again(monkeypatch):
    monkeypatch.setattr(ports, "SILENT_LINK_S", 0.5)
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)
        url = f"socket://127.0.0.1:{server.getsockname()[1]}"
        with (
            reading(lambda deliver: ports.SerialPort(url, 9600, deliver)) as (port, got),
            server.accept()[0],
            server.accept()[0] as second,
        ):
            until(lambda: port.reopened >= 1)
            second.sendall(b"again")
            until(lambda: got == b"again")


def test_rfc2217_reads_and_replies():
    def serve(server):
        with server.accept()[0] as line, suppress(OSError):
            manager = PortManager(serial.serial_for_url("loop://"), SimpleNamespace(write=line.sendall))
            while data := line.recv(1024):
                line.sendall(b"".join(manager.escape(b"".join(manager.filter(data)))))

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, args=[server], daemon=True).start()
        url = f"rfc2217://127.0.0.1:{server.getsockname()[1]}"
        with reading(lambda deliver: ports.SerialPort(url, 115200, deliver)) as (port, got):
            until(lambda: port.error is None)
            time.sleep(0.1)
            port.reply(b"echo\xff")
            until(lambda: got == b"echo\xff")
