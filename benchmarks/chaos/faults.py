"""Each fault lasts for as long as its block does, and yields the words in which the status must name it."""

import resource
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.chaos.lane import OPEN_ACL, SITE, Lane, arrivals_s
from benchmarks.large_gaps import without
from firmware_bridge.frames import NS, Frame
from tests.support.commands import fracbox
from tests.support.releasing import variant
from tests.support.rig import Rig

Fault = Callable[[Lane, np.random.Generator], AbstractContextManager[str]]
DAY_NS = 86_400 * NS


def on_the_line(words: str, spoil: Callable[[Frame, np.random.Generator], Frame | None]) -> Fault:
    """One that changes or drops frames."""

    @contextmanager
    def fault(lane: Lane, rng: np.random.Generator) -> Iterator[str]:
        lane.digitizer.spoil = lambda frames: [new for frame in frames if (new := spoil(frame, rng))]
        yield words
        lane.digitizer.spoil = lambda frames: frames

    return fault


def stamped(words: str, shift_ns: int, stations: str = "R") -> Fault:
    """Some stations' clocks are off."""
    return on_the_line(
        words, lambda f, _: replace(f, start_ns=f.start_ns + shift_ns * f.channel.station.startswith(stations))
    )


def noise(words: str, counts: float) -> Fault:
    """Nothing but noise of some RMS."""
    return on_the_line(words, lambda f, rng: replace(f, samples=rng.normal(0, counts, len(f.samples)).astype(np.int32)))


def gap_over(phase: str) -> Fault:
    """All channels lose a phase of the next event, for too short a time for the gap itself to count."""
    onset_s = min(arrivals_s(phase))

    @contextmanager
    def fault(lane: Lane, rng: np.random.Generator) -> Iterator[str]:
        digitizer = lane.digitizer
        stations = set(SITE.receivers.names)
        earlier_ns = digitizer.shaken_ns
        start_s = onset_s + rng.uniform(-0.02, 0.01)
        length_s = rng.uniform(0.05, 0.15)

        def spoil(frames: list[Frame]) -> list[Frame]:
            if digitizer.shaken_ns == earlier_ns:
                return frames
            start_ns = digitizer.shaken_ns + round(start_s * NS)
            return without(frames, start_ns, start_ns + round(length_s * NS), stations)

        digitizer.spoil = spoil
        yield r"flagged [\w ]*gap|strong motion"
        digitizer.spoil = lambda frames: frames

    return fault


@contextmanager
def slow_backlog(lane: Lane, rng: np.random.Generator) -> Iterator[str]:
    """Nothing is lost in a break of 5 s, but what was kept comes only a little faster than real time."""
    lane.digitizer.speed = 0.0
    resuming = threading.Timer(5, setattr, [lane.digitizer, "speed", rng.uniform(1.2, 1.45)])
    resuming.start()
    yield r"samples are [\d.]+ s old"
    resuming.join()


@contextmanager
def slow_line(lane: Lane, _: np.random.Generator) -> Iterator[str]:
    """With no break, a backlog grows, and then drains slowly."""
    lane.digitizer.speed = 0.4
    yield r"samples are [\d.]+ s old"
    lane.digitizer.speed = 1.4


@contextmanager
def unplugged_line(lane: Lane, _: np.random.Generator) -> Iterator[str]:
    lane.digitizer.plugged = False
    yield "no frames|port socket"
    lane.digitizer.plugged = True


@contextmanager
def silent_socket(lane: Lane, _: np.random.Generator) -> Iterator[str]:
    lane.digitizer.forgotten.append(lane.digitizer.line)
    lane.digitizer.line = None
    yield "no frames"


@contextmanager
def failing_networks(lane: Lane, _: np.random.Generator) -> Iterator[str]:
    (lane.flags / "networks").touch()
    yield "processing failed"
    (lane.flags / "networks").unlink()


@contextmanager
def kill(lane: Lane, _: np.random.Generator) -> Iterator[str]:
    lane.box.kill()
    yield "not connected"
    lane.start_box()


@contextmanager
def outage(lane: Lane, _: np.random.Generator) -> Iterator[str]:
    lane.broker.stop()
    yield "broker"
    lane.broker.start()


@contextmanager
def slow_lookup(lane: Lane, _: np.random.Generator) -> Iterator[str]:
    (lane.flags / "lookup").touch()
    lane.broker.stop()
    lane.broker.start()
    yield "slow to look up"
    (lane.flags / "lookup").unlink()


@contextmanager
def full_disk(lane: Lane, _: np.random.Generator) -> Iterator[str]:
    resource.prlimit(lane.box.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))  # every write now fails
    yield "archive:|catalogue:"
    resource.prlimit(lane.box.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)


@contextmanager
def denied_alert(lane: Lane, _: np.random.Generator) -> Iterator[str]:
    lane.acl.write_text(OPEN_ACL + "topic deny fracbox/v1/+/+/alert\n")
    lane.broker.process.send_signal(signal.SIGHUP)
    yield "refuses the light"
    lane.acl.write_text(OPEN_ACL)
    lane.broker.process.send_signal(signal.SIGHUP)


@contextmanager
def packet_limit(lane: Lane, _: np.random.Generator) -> Iterator[str]:
    for configuration in (lane.plain + "max_packet_size 1800\n", lane.plain):
        lane.broker.stop()
        lane.broker.configuration = configuration
        lane.broker.start()
        if configuration != lane.plain:
            yield "limit on a message's size"


@contextmanager
def twin(lane: Lane, _: np.random.Generator) -> Iterator[str]:
    """The fault begins when the second box has started."""
    rig = Rig(Path(tempfile.mkdtemp(dir=lane.folder)), lane.rig.site, lane.rig.url)
    with rig.box():
        rig.status()
        yield "two boxes have"


@contextmanager
def release(lane: Lane, rng: np.random.Generator) -> Iterator[str]:
    """The box swaps its networks twice, in mid-stream."""
    zeroed = rng.integers(10_000)  # a release that was rolled back is not taken again, so each must differ
    folder = lane.folder / f"bundle-{rng.integers(10**9)}"
    bundle = variant(folder, lambda weights: np.where(np.arange(len(weights)) == zeroed, 0, weights))
    lane.office.release(bundle)
    fracbox("update", "--from", lane.office.folder, "--root", lane.office.root, "--state", lane.rig.state)
    yield f"model {bundle.manifest.version}"
    fracbox("models", "rollback", "--state", lane.rig.state)


FAULTS: dict[str, Fault] = {
    "stamps a day ahead": stamped("clock", DAY_NS),
    "stamps 206 days behind": stamped("clock", -206 * DAY_NS),
    "one clock a second late": stamped("clock of R03|receiver R03", NS, "R03"),
    "one week rollover": stamped("clock of R03", -1024 * 7 * DAY_NS, "R03"),
    "doubtful time": on_the_line("flags its own clock as unreliable", lambda f, _: replace(f, doubtful_time=True)),
    "unplugged string": noise("converter", 3),
    "a fifth of the samples": on_the_line(
        "gaps|samples arrive|none is usable", lambda f, rng: f if rng.random() < 0.21 else None
    ),
    "a gap over P": gap_over("P"),
    "a gap over S": gap_over("S"),
    "a slow backlog": slow_backlog,
    "a line that is too slow": slow_line,
    "unplugged line": unplugged_line,
    "silent socket": silent_socket,
    "failing networks": failing_networks,
    "kill": kill,
    "broker outage": outage,
    "slow lookup": slow_lookup,
    "full disk": full_disk,
    "denied alert": denied_alert,
    "packet limit": packet_limit,
    "two boxes of one name": twin,
    "a release, rolled back": release,
}
