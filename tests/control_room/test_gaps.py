import json
from contextlib import closing

from control_room.fleet import listener as listening
from control_room.fleet.listener import Listener
from control_room.fleet.messages import parse
from control_room.fleet.pumps import PumpStore
from control_room.fleet.store import Fleet
from edge.service.mqtt.broker import Broker


def test_a_row_that_a_box_has_lost_does_not_keep_later_ones_from_being_asked_for(tmp_path):
    with closing(Fleet(tmp_path)) as fleet:
        for sequence in (1, 3, 6):
            motion = {"motion_id": str(sequence), "revision": 0, "time": "2026-01-01T00:00:00.000000Z"}
            fleet.add_motion(motion | {"site": "a", "box": "b", "catalogue": "c", "sequence": sequence})
        listener = Listener(Broker("127.0.0.1", 1), fleet, PumpStore(fleet), lambda _: None)
        asked = [listener._next_gap("motion", "a", "b", "c", 7) for _ in range(5)]
    assert asked == [(2, 2), (4, 5), (7, 7), None, (2, 2)]


def test_the_next_part_of_a_replay_is_asked_for_as_soon_as_the_last_has_come(tmp_path, stage, monkeypatch):
    monkeypatch.setattr(listening, "_REPLAY_AT_ONCE", 1)
    labels, asked = {"site": "a", "box": "b", "catalogue": "c", "revision": 0}, []
    events = [
        parse("event", json.dumps(row | labels | {"sequence": i}).encode()) for i, row in enumerate(stage.rows, 1)
    ]
    with closing(Fleet(tmp_path)) as fleet:
        listener = Listener(Broker("127.0.0.1", 1), fleet, PumpStore(fleet), lambda _: None)
        listener.connection.publish = lambda _, request: asked.append(json.loads(request)["from_sequence"])
        listener._receive("a", "b", "event", events[-1], False)
        listener._ask()
        for event in events[:-1]:
            listener._receive("a", "b", "event", event, False)
    assert asked == [1, 3, 5]
