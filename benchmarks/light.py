"""The traffic light of a real box, for large events that come down a serial line.

python -m benchmarks.light [--made FOLDER] [--seed N] [--only NAME] [--silent] [--flood] [--announced]

Events of Mw 1.5 or more are played in real time, each timed from its last S arrival until a subscriber has red.
With --silent the box's SeisFormer finds nothing at all, and the line runs three times as fast.
With --flood each comes amid eight small events a second, and with --announced during planned work.
"""

import argparse
import json
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.large import SITES, Record, made_records, own_records
from calibration.sitefile.save import save_site
from calibration.synthetics.flood import Flood
from calibration.traveltimes.layered import traveltimes
from edge.catalogue.arrays import position
from edge.inference.bundle import SCANNER, open_bundle
from edge.service.mqtt.topics import box_topic
from firmware_bridge.frames import NS, from_iso, iso
from firmware_bridge.simulator.player import play
from firmware_bridge.simulator.terminal import linked_terminal
from firmware_bridge.wire.miniseed import MiniSeed
from tests.support.network import Mosquitto, Subscriber, until
from tests.support.rig import Rig
from tests.support.scenes import with_settings

LEAST_MW = 1.5
HOLD_S = 30.0
_SETTLE_S = 3.0  # after a record, for a box that is behind
_APART_NS = 100 * NS  # from one record's start to the next, so that each finds the light green again
_FLOOD_MARGIN_S = 1.0  # of quiet, at either end of a record
_FLOOD = Flood()
_SURFACE_FLOOD = Flood(least_mw=-1.0)  # smaller events lie in the noise there
_WORK_S = 3600  # that is announced; longer than a site's records last


def silent_bundle(folder: Path) -> Path:
    """The default, with a SeisFormer to which everything is noise."""
    from export.bundling.writer import Trained, write_bundle
    from export.networks.seisformer import SeisFormer

    network = SeisFormer()
    network.label[-1].weight.data.zero_()
    network.label[-1].bias.data[:] = network.label[-1].bias.new_tensor([-20, -20, 0] * 4)
    return write_bundle(folder, {SCANNER: Trained(network, {}, [])}, open_bundle()).folder


def _in_flood(record: Record, seed: int) -> Record:
    seconds = (record.frames[-1].end_ns - record.frames[0].start_ns) / NS
    flood = _SURFACE_FLOOD if record.site.on_surface.any() else _FLOOD
    span_s = _FLOOD_MARGIN_S, seconds - _FLOOD_MARGIN_S
    return replace(record, frames=flood.over(record.frames, record.site, span_s, seed))


def _announce_work(subscriber: Subscriber) -> None:
    """Returns when the box's alert lists it as going on."""
    status = subscriber.status()
    command = {
        "command_id": "shots",
        "action": "announce",
        "by": "benchmark",
        "reason": "perforating",
        "duration_s": _WORK_S,
        "time": iso(time.time_ns()),
    }
    subscriber.client.publish(f"{box_topic(status['site'], status['box'])}/operator", json.dumps(command), 1)
    until(lambda: _is_work_active(subscriber))


def _is_work_active(subscriber: Subscriber) -> bool:
    alerts = subscriber.payloads("alert")
    works = alerts[-1].get("planned_work", []) if alerts else []
    return any(work["state"] == "active" for work in works)


def _played(record: Record, shift_ns: int, terminal: object, subscriber: Subscriber, speed: float) -> tuple[str, float]:
    """The light that the record left, and the seconds from its last S arrival until that came."""
    site = record.site
    frames = [replace(f, start_ns=f.start_ns + shift_ns) for f in record.frames]
    origin_ns = record.truth.time_ns + shift_ns
    start_ns = frames[0].start_ns
    sent = []
    last_s = (origin_ns - start_ns) / NS + traveltimes(
        site.model, position(record.truth)[None], site.receivers.position_m
    ).max()
    play(
        frames,
        terminal,
        MiniSeed(),
        speed,
        report=lambda ns: sent.append(time.monotonic() - (ns - start_ns) / NS / speed),
    )
    time.sleep(_SETTLE_S)
    alerts = [(m.timestamp, json.loads(m.payload)) for m in list(subscriber.messages) if m.topic.endswith("/alert")]
    caused = [
        (at, a["light"]) for at, a in alerts if a.get("until") and from_iso(a["until"]) - HOLD_S * NS > origin_ns - NS
    ]
    light = alerts[-1][1]["light"] if caused else f"{alerts[-1][1]['light']} with no hold"
    return light, min((at for at, its in caused if its == light), default=np.inf) - min(sent) - last_s / speed


def live(name: str, records: list[Record], options: argparse.Namespace) -> None:
    """One row.

    Args:
        name: of the site.
        records: its events, of which the large ones are played.
        options: those of the command.
    """
    silent = options.silent
    records = [record for record in records if record.truth.mw >= LEAST_MW]
    if options.flood:
        records = [_in_flood(record, 100 * options.seed + number) for number, record in enumerate(records)]
    site = records[0].site
    site = with_settings(site, traffic_light=site.settings.traffic_light.model_copy(update={"hold_s": HOLD_S}))
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        models = ("--models", silent_bundle(folder / "silent")) if silent else ()
        with Mosquitto(folder / "m") as broker, Subscriber(broker) as subscriber:
            rig = Rig(folder, save_site(site, folder), broker.url)
            with linked_terminal(rig.link) as terminal, rig.box(*models):
                subscriber.status()
                if options.announced:
                    _announce_work(subscriber)
                first_ns = records[0].frames[0].start_ns
                shifts = [first_ns + i * _APART_NS - record.frames[0].start_ns for i, record in enumerate(records)]
                results = [
                    _played(r, s, terminal, subscriber, 3 if silent else 1)
                    for r, s in zip(records, shifts, strict=True)
                ]
                if options.announced and not _is_work_active(subscriber):
                    raise RuntimeError("the announced work ended before the last event")
            lag_s = max(status.get("lag_s", 0) for status in subscriber.payloads("status"))
    lights = [light for light, _ in results]
    counts = ", ".join(f"{lights.count(light)} {light}" for light in dict.fromkeys(lights))
    delays = "" if silent else ", ".join(f"{late:.1f}" for _, late in results)
    print(f"| {name} | {counts} | {delays} | {lag_s:.1f} |", flush=True)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--made", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", choices=["files", *SITES])
    parser.add_argument("--silent", action="store_true")
    parser.add_argument("--flood", action="store_true")
    parser.add_argument("--announced", action="store_true")
    arguments = parser.parse_args()
    print("| Site | Light | Seconds after the last S | Most lag in a status (s) |\n|---|---|---|---|")
    if arguments.made and arguments.only in (None, "files"):
        live("From files", list(made_records(arguments.made)), arguments)
    for name in (name for name in SITES if arguments.only in (None, name)):
        live(name, list(own_records(name, arguments.seed)), arguments)


if __name__ == "__main__":
    main()
