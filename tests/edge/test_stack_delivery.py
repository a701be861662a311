"""Events with no picks, and with thousands, in a box's catalogue, its light and its messages."""

import json
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from calibration.traveltimes.cache import site_tables
from control_room.fleet.messages import parse
from edge.catalogue.parsing import event_of_row
from edge.catalogue.records import NETWORKS, Size
from edge.catalogue.rows import event_row
from edge.service.light.rules import light_for_event
from edge.service.mqtt.broker import parse_broker
from edge.service.mqtt.connection import Connection
from edge.service.mqtt.publisher import MOST_SENT_PICKS, Publisher
from edge.service.revisions import Reviser
from edge.service.status import trimmed_status
from edge.service.store.catalogue import Catalogue
from edge.service.store.waveforms import Waveforms
from edge.site.settings import TrafficLight
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS, Channel, Frame
from tests.support.network import Mosquitto, Subscriber, until, validate
from tests.support.scenes import pipeline_of, small_site, with_settings
from tests.support.stacked import ORIGIN_NS, StackedJob, stack_event, stack_picks

SAME_PICK_S = 0.035
LABELS = {"site": "pad", "box": "box"}


def found_again(tmp_path, first, second):
    """What the catalogue makes of the second event, after a restart."""
    with closing(Catalogue(tmp_path / "catalogue.sqlite")) as catalogue:
        catalogue.add(event_row(first), SAME_PICK_S)
    with closing(Catalogue(tmp_path / "catalogue.sqlite")) as catalogue:
        stored = catalogue.add(event_row(second), SAME_PICK_S)
    if stored is None:
        return "known"
    return "revised" if stored["revision"] else "new"


BY_NETWORKS = stack_event(after_s=0.01, flags=(), picks=tuple(replace(its, method=NETWORKS) for its in stack_picks(20)))


@pytest.mark.parametrize(
    ("second", "outcome"),
    [
        (stack_event(), "known"),
        (stack_event(after_s=0.004, position_m=(-170.0, 160.0, 2130.0)), "known"),
        (BY_NETWORKS, "known"),
        (stack_event(300, after_s=0.004), "revised"),
        (stack_event(after_s=0.2), "new"),
        (stack_event(after_s=0.004, position_m=(400.0, 160.0, 2130.0)), "new"),
    ],
)
def test_an_event_with_no_picks_is_known_again_by_its_origin(tmp_path, second, outcome):
    assert found_again(tmp_path, stack_event(), second) == outcome


def test_its_waveforms_reach_to_the_last_computed_arrival(tmp_path):
    tables = site_tables(small_site())
    event = stack_event(position_m=(330.0, 40.0, 1860.0))
    waveforms = Waveforms(tmp_path, memory_s=10, margin_s=0.1)
    waveforms.remember(Frame(Channel("XX", "R01", "", "GPZ"), ORIGIN_NS - 2 * NS, 1000.0, np.arange(5000)))
    waveforms.keep(event, tables)
    kept = Recording([tmp_path / f"{event.event_id}.mseed"])
    last_s = tables.times(np.array([event.position_m])).max()
    assert (np.array([kept.start_ns, kept.end_ns]) - ORIGIN_NS) / NS == pytest.approx([-0.1, last_s + 0.1], abs=0.002)


@pytest.mark.parametrize(
    ("rules", "size", "light"),
    [
        ({"amber_mw": 0.0}, Size(0.1, None, 1e-5), "amber"),
        ({"amber_mw": 0.0}, None, "green"),
        ({"amber_ml": 0.0}, Size(-0.6, None, 1e-6), "green"),
        ({"amber_ml": 0.0}, Size(-0.4, None, 1e-6), "unknown"),
        ({"amber_ml": 0.0}, Size(0.1, None, 1e-5), "unknown"),
        ({"amber_ml": 0.0}, Size(0.1, None, 1e-5, ml=-0.2), "green"),
    ],
)
def test_the_light_of_an_event_with_no_picks(rules, size, light):
    site = with_settings(small_site(), traffic_light=TrafficLight(**rules))
    assert light_for_event(event_row(stack_event(size=size)), site).light == light


@pytest.mark.parametrize("limit", ["", "max_packet_size 20000\n"])
def test_no_event_is_lost_or_refused_for_its_picks(tmp_path, limit):
    configuration = "listener {port} 127.0.0.1\nallow_anonymous true\n" + limit
    with (
        Mosquitto(tmp_path / "broker", configuration) as broker,
        Subscriber(broker) as subscriber,
        closing(Catalogue(tmp_path / "catalogue.sqlite")) as catalogue,
        closing(Connection(parse_broker(broker.url), {})) as connection,
    ):
        for event in stack_event(), stack_event(4096, after_s=5):
            catalogue.add(LABELS | event_row(event))
        publisher = Publisher(catalogue, "fracbox/v1/pad/box/event")
        until(lambda: publisher.send(connection) or connection.work(0.02) or len(subscriber.ids()) == 2)
        assert len(catalogue.since(2, 1)[0]["picks"]) == 8192

    unpicked, *_, thinned = subscriber.payloads("event")
    for payload in unpicked, thinned:
        validate(payload, "event")
        received = parse("event", json.dumps(payload).encode())
        assert received == payload_without_labels(payload) | {"review": None}
    assert (unpicked["flags"], thinned["flags"]) == (["stack"], ["stack", "trimmed"])
    assert len(thinned["picks"]) + thinned["picks_left_out"] == thinned["n_p"] + thinned["n_s"] == 8192
    assert bool(publisher.trimmed) == bool(limit)  # only that is a problem in the status
    if limit:
        assert {pick["snr_db"] for pick in thinned["picks"]} == {9.0}
    else:
        assert len(thinned["picks"]) == MOST_SENT_PICKS
        assert thinned["picks"][-1]["station"] == "N4088"


def payload_without_labels(payload):
    return {key: value for key, value in payload.items() if key not in LABELS}


@pytest.fixture(scope="module")
def reviewed(tmp_path_factory, pickers):
    """Gives the version that a box stores after a decision to accept an event with some picks."""
    folder = tmp_path_factory.mktemp("reviewed")
    job = StackedJob(folder)
    with closing(Catalogue(folder / "catalogue.sqlite")) as catalogue:
        pipeline = pipeline_of(job.site, pickers)
        processor = SimpleNamespace(catalogue=catalogue, pipeline=pipeline, between_blocks=lambda action: action())

        def accept(event, picks):
            catalogue.add(event_row(event))
            (folder / f"{event.event_id}.mseed").symlink_to(job.recording)
            decision = {"event_id": event.event_id, "review_id": "1", "accepted": True, "picks": picks}
            message = SimpleNamespace(retain=False, payload=json.dumps(decision).encode())
            Reviser(processor, folder, folder / "archive").on_revise(message)
            revised = catalogue.versions(event.event_id)[-1]
            assert (revised["revision"], revised["review"]["fault"]) == (1, None)
            return event_of_row(revised)

        yield job, accept


def test_accepted_with_no_picks_it_keeps_its_origin_and_mechanism(reviewed):
    job, accept = reviewed
    revised = accept(replace(job.buried, flags=("review", "stack")), [])
    assert replace(revised, annotations=job.buried.annotations) == replace(job.buried, flags=("reviewed", "stack"))


def test_an_analysts_picks_relocate_it_but_do_not_lower_its_ground_velocity(reviewed):
    job, accept = reviewed
    unpicked = replace(job.clear, picks=(), quality=None, position_m=(0.0, 0.0, 1900.0), size=Size(-1.0, None, 0.01))
    revised = accept(unpicked, event_row(job.clear)["picks"][::7])
    assert np.linalg.norm(np.subtract(revised.position_m, job.clear.position_m)) < 15
    assert (revised.locator, revised.mechanism, revised.size.pgv_m_s) == ("grid", None, 0.01)
    assert {pick.method for pick in revised.picks} == {"analyst"}


@pytest.mark.parametrize(
    ("most_bytes", "lost"), [(500_000, set()), (60_000, {"noise_m_s"}), (2000, {"noise_m_s", "channels"})]
)
def test_a_large_arrays_status_loses_only_what_it_must(most_bytes, lost):
    names = [f"N{number:04d}" for number in range(4096)]
    status = LABELS | {"state": "degraded", "problems": ["dead channels"], "coverage": 1.0}
    status |= {"noise_m_s": dict.fromkeys(names, 2.1e-8), "channels": {"dead": [f"{name}.Z" for name in names]}}
    trimmed = trimmed_status(status, most_bytes)
    assert (status.keys() - trimmed.keys(), "trimmed" in trimmed) == (lost, bool(lost))
    assert parse("status", json.dumps(trimmed).encode())["coverage"] == 1
