"""Times, gains and layouts as SEG-2 and SEG-Y state them, and what else lies in an archive."""

import struct
from dataclasses import replace

import numpy as np
import obspy
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.alignment.render import render_all
from firmware_bridge.errors import RecordError
from firmware_bridge.files.base import Reading
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS, Channel, Frame, iso
from firmware_bridge.simulator.terminal import linked_terminal
from firmware_bridge.wire.miniseed import pack
from tests.support.commands import fracbox, read_csv
from tests.support.network import until
from tests.support.rig import Rig
from tests.support.scenes import write_mseed

SAMPLES = np.arange(1, 1501) * np.array([1, -1] * 750)


def seg2(keys, samples=SAMPLES, order="<"):
    """Keys that begin with + are the trace's."""

    def block(texts):
        return b"".join(struct.pack(order + "H", len(text) + 3) + text.encode() + b"\0" for text in texts) + bytes(2)

    own, shared = (
        block(["SAMPLE_INTERVAL 0.001", *(k[1:] for k in keys if k[0] == "+")]),
        block(k for k in keys if k[0] != "+"),
    )
    start = struct.pack(order + "4HB2sB2s18xI", 0x3A55, 1, 4, 1, 1, b"", 1, b"\n", 36 + len(shared))
    trace = struct.pack(order + "2H2IB19x", 0x4422, 32 + len(own), 4 * len(samples), len(samples), 2)
    return start + shared + trace + own + samples.astype(order + "i4").tobytes()


def fields(size, first, order, values):
    data = bytearray(size)
    for byte, (kind, value) in values.items():
        struct.pack_into(order + kind, data, byte - first, value)
    return bytes(data)


def segy(records=({},), whole=None, order=">", data=None, between=b"", more=None):
    """One trace in each record, at 2026-02-03T04:05:06 unless it says otherwise."""
    base = {3217: ("H", 1000), 3221: ("H", len(SAMPLES)), 3225: ("h", 2), 3501: ("B", 1)}
    out = b" " * 3200 + fields(400, 3201, order, base | (whole or {})) + between
    for number, record in enumerate(records):
        time = {157 + 2 * i: ("h", value) for i, value in enumerate((2026, 34, 4, 5, 6, 4))}
        out += fields(240, 1, order, {9: ("i", number), **time, **record})
        out += fields(240, 1, order, {233: ("8s", b"SEG00001"), **more}) if more else b""
        out += (SAMPLES + number).astype(order + "i4").tobytes() if data is None else data
    return out


@pytest.fixture
def read(tmp_path):
    def written_and_read(*files, **reading):
        for number, data in enumerate(files):
            (tmp_path / f"{number}.dat").write_bytes(data)
        return list(Recording([tmp_path / f"{n}.dat" for n in range(len(files))], Reading(**reading)).frames())

    return written_and_read


@pytest.mark.parametrize(
    ("date", "time", "more"),
    [
        ("3/FEB/2026", "4:05:06.25", ()),
        ("03-Feb-26", "04:05:06,250", ()),
        ("February 3, 2026", "4:05:06.25 AM", ()),
        ("2026-02-03", "04:05:06:250", ()),
        ("20260203", "040506.25", ()),
        ("2026/034", "04:05:06", ["ACQUISITION_SECOND_FRACTION 0.250"]),
        ("03/FEB/2026", "04:05:06", ["+ACQUISITION_TIME_MICROSECONDS 250000"]),
        ("03/FEB/2026", "04:05:06", ["+DELAY 0.25"]),
        ("03/FEB/2026", "12:05:06.25", ["TIME_ZONE UTC+8"]),
        ("02/FEB/2026", "21:05:06.25 -07:00", ()),
        ("03/FEB/2026", "04:05:24.25", ["TIME_ZONE GPS"]),
        ("03/FEB/2026", "05:05:06", ["ACQUISITION_DATE_UTC 03/FEB/2026", "ACQUISITION_TIME_UTC 04:05:06.25"]),
    ],
)
@pytest.mark.parametrize("order", "<>")
def test_every_way_that_seg2_states_a_time(read, date, time, more, order):
    (frame,) = read(seg2([f"ACQUISITION_DATE {date}", f"ACQUISITION_TIME {time}", *more], order=order))
    assert iso(frame.start_ns) == "2026-02-03T04:05:06.250000Z" and (frame.samples == SAMPLES).all()


@pytest.mark.parametrize(
    ("data", "message", "fix", "start"),
    [
        (
            seg2(["ACQUISITION_DATE 02/03/2026", "ACQUISITION_TIME 1:02:03"]),
            "day or month",
            "month first",
            "2026-02-03",
        ),
        (seg2(["ACQUISITION_DATE 3/FEB/2026", "ACQUISITION_TIME noon"]), "cannot be read", "ignore", "1970"),
        (seg2(["ACQUISITION_DATE 3/FEB/2026"]), "cannot be read", "ignore", "1970"),
        (segy([{159: ("h", 400)}]), "not in the calendar", "ignore", "1970"),
        (segy([{}, {}]), "all have one time", "ignore", "1970"),
    ],
    ids=range(5),
)
def test_an_ambiguous_time_is_refused_with_a_fix_that_works(read, data, message, fix, start):
    with pytest.raises(RecordError, match=rf'0\.dat: .*{message}.*dates = .*"{fix}".* under \[recording\]'):
        read(data)
    assert iso(read(data, dates=fix)[0].start_ns).startswith(start)


REVISION_2 = {3501: ("B", 2)}


@pytest.mark.parametrize(
    ("data", "said"),
    [
        (segy([{157: ("h", 26), 109: ("h", 2500), 215: ("h", -10)}]), ""),
        (segy([{167: ("h", 5), 165: ("h", 24), 109: ("h", 250)}]), ""),
        (segy([{167: ("h", 0), 165: ("h", 24), 109: ("h", 250)}], REVISION_2 | {3511: ("h", 5)}), ""),
        (segy(whole=REVISION_2 | {3507: ("i", 1)}, more={141: ("i", 250_000_000)}, order="<"), ""),
        (segy([{167: ("h", 1), 109: ("h", 250)}]), "are in local time, and are taken as UTC"),
    ],
    ids=range(5),
)
def test_every_way_that_segy_states_a_time(read, caplog, data, said):
    (frame,) = read(data)
    assert iso(frame.start_ns) == "2026-02-03T04:05:06.250000Z" and (frame.samples == SAMPLES).all()
    assert ("taken as UTC" in caplog.text) == bool(said) and said in caplog.text
    assert read(data, utc_offset_h=-6)[0].start_ns - frame.start_ns == 6 * 3600 * NS * bool(said)


def three_bytes(order):
    return b"".join(int(value).to_bytes(3, order, signed=True) for value in SAMPLES)


@pytest.mark.parametrize(
    "data",
    [
        segy(whole={3505: ("h", 2)}, between=b" " * 6400),
        segy(whole={3505: ("h", -1)}, between=b" " * 3200 + "((SEG: EndText))".ljust(3200).encode("cp037")),
        segy(whole=REVISION_2 | {3521: ("Q", 3700), 3529: ("i", 1)}, between=bytes(100)) + b" " * 3200,
        segy(whole=REVISION_2 | {3217: ("H", 0), 3221: ("H", 0), 3269: ("I", 1500), 3273: ("d", 1000)}),
        b"0001SY2.0".ljust(128) + segy(),
        segy(whole={3225: ("h", 7)}, data=three_bytes("big")),
        segy(whole={3225: ("h", 7)}, data=three_bytes("little"), order="<"),
        segy(whole={3225: ("h", 6)}, data=SAMPLES.astype(">f8").tobytes()),
        segy(whole={3225: ("h", 9)}, data=SAMPLES.astype(">i8").tobytes()),
    ],
    ids=range(9),
)
def test_legal_but_unusual_segy(read, data):
    (frame,) = read(data)
    assert frame.rate_hz == 1000 and (frame.samples == SAMPLES).all()


def test_the_whole_records_of_a_file_cut_short_are_read(read, caplog):
    frames = read(segy([{165: ("h", second)} for second in (6, 20, 40)])[:-99])
    assert len(frames) == 2 and "cut short" in caplog.text


@pytest.mark.parametrize("in_one_file", [False, True])
def test_stamps_of_whole_seconds_are_laid_end_to_end(read, caplog, in_one_file):
    records = [{165: ("h", second)} for second in (6, 8, 9, 11, 40)]  # from 6.5 s on, and then one by itself
    frames = read(segy(records)) if in_one_file else read(*(segy([record]) for record in records))
    assert [frame.start_ns % (60 * NS) / NS for frame in frames] == [6.5, 8, 9.5, 11, 40]
    assert "4 records overlap by their times" in caplog.text


def test_files_that_overlap_are_reported_only_if_they_differ(read, caplog):
    def at(time, samples):
        return seg2(["ACQUISITION_DATE 3/FEB/2026", f"ACQUISITION_TIME 1:00:{time}"], samples)

    read(at("00.0", SAMPLES), at("01.0", SAMPLES[1000:]))
    assert "overlaps" not in caplog.text
    read(at("00.0", SAMPLES), at("01.0", SAMPLES))
    assert "0.dat overlaps" in caplog.text and "from 2026-02-03T01:00:01" in caplog.text


def gained(*keys):
    return lambda second: seg2(["ACQUISITION_DATE 3/FEB/2026", f"ACQUISITION_TIME 1:00:{second}", *keys])


def weighted(values):
    return lambda second: segy([{165: ("h", second), **values}])


@pytest.mark.parametrize(
    ("first", "second", "factor"),
    [
        (gained("+DESCALING_FACTOR 2e-4"), gained("+DESCALING_FACTOR 5e-5", "+FIXED_GAIN 12"), 0.25),
        (gained("+FIXED_GAIN 0"), gained("+FIXED_GAIN 20"), 0.1),
        (gained("+DESCALING_FACTOR 2e-4"), gained("+DESCALING_FACTOR 2e-4", "+STACK 4", "+POLARITY -1"), -0.25),
        (weighted({169: ("h", 10)}), weighted({169: ("h", 12)}), 0.25),
        (weighted({}), weighted({121: ("h", 20)}), 0.1),
        (weighted({205: ("i", 4), 209: ("h", -3)}), weighted({205: ("i", 10), 209: ("h", -4)}), 0.25),
    ],
)
def test_every_scale_factor_is_applied_across_files(read, caplog, first, second, factor):
    one, other = read(first(10), second(20))
    assert (one.samples == SAMPLES).all() and other.samples == pytest.approx(factor * SAMPLES)
    assert "the gain varies" in caplog.text


def test_the_site_can_say_which_counts_its_sensitivity_is_for(read):
    assert read(gained("+DESCALING_FACTOR 5e-5")(10), count_value=2e-4)[0].samples == pytest.approx(SAMPLES / 4)


@given(st.sampled_from([gained("+DELAY 0")(10), segy(whole=REVISION_2)]), st.integers(0, 2**32))
def test_damaged_headers_give_only_our_own_errors(tmp_path_factory, data, seed):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("damaged") / "a"
    damaged, (first, last) = bytearray(data), (0, 170) if len(data) < 7000 else (3200, 3840)
    for at in rng.integers(first, last, 8):
        damaged[at] = rng.integers(256)
    path.write_bytes(damaged[: rng.choice([len(data), rng.integers(len(data))])])
    try:
        assert all(len(frame.samples) for frame in Recording([path]).frames())
    except RecordError as error:
        assert str(path) in str(error)


@pytest.mark.parametrize(("filler", "offset"), [(0, 0), (0, 90_000), (-(2**31), 0)])
@pytest.mark.parametrize("length", [1, 12, 200])
def test_a_filled_gap_is_a_gap(filler, offset, length):
    samples = np.random.default_rng(0).normal(offset, 300, 1000).astype(np.int32)
    samples[400 : 400 + length] = filler
    (values,), clipped = render_all([[Frame(Channel("", "A", "", "Z"), 0, 1000.0, samples)]], 100, 800, 1000)
    assert not clipped.any() and np.nanmax(np.abs(values - offset)) < 1500
    assert np.isnan(values).sum() == (length if length > 4 else 0)


def test_a_folders_other_files_are_left_out_and_counted(stage, tmp_path):
    frames, archive = list(stage.simulation.frames()), tmp_path / "sds"
    archive.mkdir()
    mass = [replace(f, channel=f.channel._replace(code="GMZ")) for f in frames if f.channel.code == "GPZ"]
    write_mseed(archive / "waves", [f for f in frames if f.channel.station != "R08"] + mass[::8])
    obspy.Trace(np.frombuffer(b"locked\n" * 9, "S1").copy(), {"sampling_rate": 0}).write(str(archive / "log"), "MSEED")
    obspy.Trace(np.arange(99, dtype=np.int32)).write(str(archive / "slow"), "MSEED")
    (archive / "notes.txt").write_text("stage 3")
    (archive / "cut").write_bytes(stage.recording.read_bytes()[:90])
    said = fracbox("process", stage.site, archive, "--out", tmp_path / "out").stderr
    assert len(read_csv(tmp_path / "out" / "events.csv")) == 6
    read, used = said.splitlines()[-3:-1]
    assert read == f"read 1 file: {iso(frames[0].start_ns)} to {iso(frames[-1].end_ns)}, with 7.0 s of samples"
    assert used.startswith("used 7 of 8 receivers") and "receivers with no data (R08)" in used
    for part in ("health channels (2)", "are no recordings (1)", "are damaged (1)", "XX.R01..GMZ"):
        assert part in used


def test_pick_groups_channels_as_process_does_and_takes_its_own_flags(stage, tmp_path):
    frames = [f for f in stage.simulation.frames() if f.start_ns < stage.simulation.start_ns + 2 * NS]

    def picked(renamed, *more, status=0):
        done = fracbox("pick", write_mseed(tmp_path / "a", renamed), "--out", tmp_path, *more, status=status)
        return done.stderr, (tmp_path / "picks.csv").read_text()

    def named(code, location=lambda _: ""):
        return [replace(f, channel=f.channel._replace(location=location(f), code=code(f.channel.code))) for f in frames]

    plain = picked(frames)[1]
    assert picked(named(str, lambda f: f"0{f.channel.code[-1]}"))[1] == plain and "R08" in plain
    noise = [replace(f, samples=f.samples[::-1].copy()) for f in named(lambda code: code.replace("P", "N"))]
    said, picks = picked(frames + noise)
    assert picks == plain and "--channels 'GN?'" in said
    odd = named(lambda code: code.translate(str.maketrans("12Z", "ABC")))
    assert "--components" in picked(odd, status=2)[0]
    assert picked(odd + noise, "--components", *"ABC", "--channels", "GP?")[1] == plain


def write_at_200_khz(path, kind):
    frame = Frame(Channel("XX", "A", "", "GPZ"), 10**18, 200_000.0, SAMPLES.astype(np.int32))
    if kind == "SAC":
        obspy.Trace(frame.samples, {"station": "A", "channel": "GPZ", "sampling_rate": 2e5}).write(str(path), "SAC")
    elif kind == "SEG-2":
        path.write_bytes(seg2([]).replace(b"INTERVAL 0.001", b"INTERVAL 5e-06"))
    elif kind == "SEG-Y":
        path.write_bytes(segy(whole={3217: ("H", 5)}))
    else:
        path.write_bytes(b"".join(pack(frame, int(kind[-1]), 512)))
    return path


@pytest.mark.parametrize("kind", ["miniSEED 2", "miniSEED 3", "SAC", "SEG-2", "SEG-Y"])
def test_a_rate_above_the_limit_is_refused_by_name(tmp_path, kind):
    with pytest.raises(RecordError, match="fast: it is sampled at 200 kHz, and the limit is 100 kHz"):
        Recording([write_at_200_khz(tmp_path / "fast", kind)])
    with pytest.raises(RecordError, match="1 files are sampled above the limit of 100 kHz: fast"):
        Recording([tmp_path])


def test_channels_above_the_limit_are_named_beside_those_that_are_read(read, tmp_path, caplog):
    slow = Frame(Channel("XX", "B", "", "GPZ"), 10**18, 100_000.0, SAMPLES.astype(np.int32))
    frames = read(write_at_200_khz(tmp_path / "fast", "miniSEED 3").read_bytes() + b"".join(pack(slow)))
    assert {frame.channel for frame in frames} == {slow.channel}
    assert "XX.A..GPZ, are left out: sampled at 200 kHz, and the limit is 100 kHz" in caplog.text


def test_a_box_names_the_limit_when_frames_are_sampled_above_it(stage, tmp_path, mosquitto):
    rig, data = Rig(tmp_path, stage.site, mosquitto.url), write_at_200_khz(tmp_path / "f", "miniSEED 3").read_bytes()
    said = f"port {rig.link}: channel XX.A..GPZ is sampled at 200 kHz, and the limit is 100 kHz"
    with rig.box(), linked_terminal(rig.link) as terminal:
        until(lambda: terminal.write(data) or said in rig.status()["problems"])
