"""`run`, `status` and `simulate`."""

import json
import socket
import time
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from firmware_bridge.errors import FracboxError
from fracbox.commands import common
from fracbox.commands.common import console, progress, say

_NOT_LISTED = ("site", "box", "state", "problems", "noise_m_s")  # keys of the status that get no line of their own
_MOST_ITEMS = 20  # of a list in the status, or of values by receiver
_LONGEST_NAME = 100  # characters of a box's
_MISSED_STATUSES = 3  # after which a box is taken not to be running
Wire = Annotated[
    str | None, typer.Option(metavar="miniseed|gcf|fixed", help="The wire format, if not the site file's.")
]


def run(
    site_path: common.SitePath,
    ports: Annotated[
        list[str],
        typer.Option("--port", metavar="DEV...", help="Serial devices, pyserial URLs, or seedlink://HOST:PORT."),
    ],
    broker_url: common.BrokerUrl,
    state: common.State,
    name: Annotated[
        str | None, typer.Option("--box", metavar="NAME", help="This box in topics; the host name by default.")
    ] = None,
    wire: Wire = None,
    archive_gb: Annotated[
        float, typer.Option(min=0.001, max=1e6, help="The waveform archive's share of the disk.")
    ] = 10.0,
    update_from: Annotated[str | None, typer.Option(metavar="URL|DIR|mqtt", help="Where releases are fetched.")] = None,
    update_root: Annotated[
        Path | None, typer.Option(metavar="ROOT_JSON", help="The keys that they must be signed with.")
    ] = None,
    models: common.Models = None,
    backend: common.Backend = "auto",
    passes: common.Passes = None,
    locator: common.LocatorName = "grid",
    detector: common.DetectorName = "stack",
    ca: common.Ca = None,
    cert: common.Cert = None,
    key: common.Key = None,
    password_file: common.PasswordFile = None,
) -> None:
    """Be the box: serial frames in, located events out over MQTT."""
    from calibration.checks import warn_of_implausible
    from calibration.sitefile.load import load_site
    from edge.service.box import Setup
    from edge.service.mqtt.broker import parse_broker
    from fracbox.lines import open_lines
    from fracbox.live import run_box
    from fracbox.releases import PipelineBuilder

    stop = common.stop_signal()
    site = load_site(site_path)
    broker = parse_broker(broker_url, ca, cert, key, password_file)
    name = socket.gethostname() if name is None else name
    warn_of_implausible(site)
    if not 0 < len(name) <= _LONGEST_NAME:
        raise FracboxError(
            f"--box: give this box a name of its own, of 1 to {_LONGEST_NAME} characters; the service's is BOX in"
            " box.env"
        )
    if bool(update_from) != bool(update_root and update_root.is_file()):
        raise FracboxError("updates need both --update-from and --update-root, the repository's root.json")
    openers, wires = open_lines(ports, wire, site, state)
    setup = Setup(site.settings.name, name, openers, wires, broker, state, quota_bytes=round(archive_gb * 1e9))
    builder = PipelineBuilder(site, state, models, backend, passes, locator, detector)
    updates = (update_from, update_root) if update_from and update_root else None
    run_box(setup, builder, updates, common.show_event, stop)


def _status_value(value: object) -> str:
    """One value of the status as text. An object's empty fields are left out, and so is the end of a long list."""
    if isinstance(value, list) and len(value) > _MOST_ITEMS:
        return f"{value[:_MOST_ITEMS]} and {len(value) - _MOST_ITEMS} more"
    if isinstance(value, dict):
        fields = [f"{key} {_status_value(field)}" for key, field in value.items() if field not in ([], None)]
        more = f" and {len(fields) - _MOST_ITEMS} more" if len(fields) > _MOST_ITEMS else ""
        value = ", ".join(fields[:_MOST_ITEMS]) + more
    return "-" if value in (None, "") else str(value)


def _show_status(report: dict[str, Any]) -> None:
    heading = f"{report['site']}/{report['box']}: {report['state'].upper()}"
    say("\n  ".join([heading, *report["problems"]]))
    for key, value in report.items():
        if key in _NOT_LISTED:
            continue
        for item in value if key == "ports" else [value]:
            say(f"{key:16}{_status_value(item)}")


def status(
    state: common.State, as_json: Annotated[bool, typer.Option("--json", help="The whole payload.")] = False
) -> None:
    """Show how the box on this machine is doing. Exits 1 if it cannot detect events, or is not running."""
    from edge.service.messaging import STATUS_EVERY_S
    from edge.service.state import read_status
    from firmware_bridge.frames import NS, from_iso

    report = read_status(state)
    age_s = (time.time_ns() - from_iso(report["time"])) / NS
    if abs(age_s) > _MISSED_STATUSES * STATUS_EVERY_S and report["state"] != "offline":
        report |= {
            "state": "offline",
            "problems": [f"no status for {age_s:.0f} s: the box is not running, or its disk is full"],
        }
    if as_json:
        say(json.dumps(report, indent=1))
    else:
        _show_status(report)
    if report["state"] in ("blind", "offline"):
        raise typer.Exit(1)


def simulate(
    records: common.Records,
    link: Annotated[Path, typer.Option(metavar="PATH", help="Becomes a link to the pseudo-terminal.")],
    speed: Annotated[float, typer.Option(min=0, help="Times real time; 0 is as fast as it is read.")] = 1.0,
    wire: Annotated[
        str | None, typer.Option(metavar="miniseed|miniseed2|gcf|fixed", help="miniSEED 3 by default.")
    ] = None,
    site_path: Annotated[
        Path | None, typer.Option("--site", metavar="SITE", help="Gives the wire format and the fixed frame's layout.")
    ] = None,
    faults: Annotated[
        list[str] | None,
        typer.Option("--fault", metavar="NAME=CHANCE", help="bit_error, drop, repeat, reorder or garbage."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="For the faults.")] = 0,
) -> None:
    """Play a recording into a pseudo-terminal as a digitizer would. It starts when a reader opens the link."""
    from calibration.sitefile.load import load_site
    from edge.site.array import Array
    from edge.site.channel_table import COMPONENTS
    from firmware_bridge.files.recording import Recording
    from firmware_bridge.frames import Channel
    from firmware_bridge.simulator.faults import Faults
    from firmware_bridge.simulator.player import play
    from firmware_bridge.simulator.terminal import linked_terminal
    from firmware_bridge.wire.choose import wire_formats

    line_faults = Faults(faults or (), seed)
    site = load_site(site_path) if site_path else None
    recording = Recording(records, site.reading if site else None)
    frames = recording.frames()
    if site:
        wire = wire or site.settings.link.wire
        (codec,) = wire_formats(wire, 1, site.settings.frame, site.receivers.names)
    else:
        (codec,) = wire_formats(wire or "miniseed", 1, None, ())
    if site and wire == "fixed":  # its channels go by the site's names
        rows = Array.of_site(site).channel_map()
        rows.check(recording.rates_hz)
        names = {
            channel: Channel("", rows.names[rows.table.receiver[row]], "", COMPONENTS[rows.table.component[row]])
            for row, channel in rows.owners.items()
        }
        frames = (replace(frame, channel=names[frame.channel]) for frame in frames if frame.channel in names)

    span_ns = max(recording.end_ns - recording.start_ns, 1)
    with linked_terminal(link) as terminal, progress("playing") as advance:
        console.print(f"{len(recording.rates_hz)} channels, {span_ns / 1e9:.1f} s; waiting for a reader on {link}")

        def report(time_ns: int) -> None:
            advance((time_ns - recording.start_ns) / span_ns, "")

        play(frames, terminal, codec, speed, line_faults, report)
