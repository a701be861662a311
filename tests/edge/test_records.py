import dataclasses
import pickle

import pytest

import fracbox
from edge.catalogue.records import Magnitude, Origin, OriginQuality

COVARIANCE_M2 = ((4.0, 1.0, 0.0), (1.0, 9.0, 0.0), (0.0, 0.0, 16.0))

# The arguments of the first release's constructors, in order.
PICK = {
    "station": "R01",
    "phase": "P",
    "time_ns": 5_000_000,
    "sigma_s": 0.001,
    "probability": 0.9,
    "deviation": 0.02,
    "snr_db": 12.0,
    "residual_s": 0.002,
}
SIZE = {"mw": -1.5, "corner_hz": 200.0, "pgv_m_s": 1e-6, "sigma_mw": 0.2, "ml": -1.9}
ESTIMATE = {"locator": "qnet", "position_m": (11.0, 21.0, 1801.0), "confidence": 0.8}
EVENT = {
    "event_id": "a",
    "time_ns": 1_000_000,
    "picks": (fracbox.Pick(**PICK),),
    "flags": ("review",),
    "model_version": "v1",
    "position_m": (10.0, 20.0, 1800.0),
    "covariance_m2": COVARIANCE_M2,
    "size": fracbox.Size(**SIZE),
    "locator": "grid",
    "estimates": (fracbox.Estimate("grid", (10.0, 20.0, 1800.0)), fracbox.Estimate(**ESTIMATE)),
    "confidence": 0.7,
}


@pytest.mark.parametrize(
    ("record_type", "arguments"),
    [(fracbox.Pick, PICK), (fracbox.Size, SIZE), (fracbox.Estimate, ESTIMATE), (fracbox.Event, EVENT)],
)
def test_the_released_records_are_frozen_dataclasses_with_their_fields_in_order(record_type, arguments):
    record = record_type(*arguments.values())
    assert {name: getattr(record, name) for name in arguments} == arguments
    assert list(dataclasses.asdict(record))[: len(arguments)] == list(arguments)
    assert record == record_type(**arguments) == pickle.loads(pickle.dumps(record))
    assert hash(record) == hash(dataclasses.replace(record))
    for name in arguments:
        changed = dataclasses.replace(record, **{name: None})
        assert changed != record
        assert getattr(changed, name) is None
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(record, name, None)


def test_the_public_names_are_those_released():
    assert set(fracbox.__all__) == {
        "Estimate",
        "Event",
        "FracboxError",
        "Pick",
        "Size",
        "__version__",
        "pick",
        "process",
    }


def test_each_locator_gives_one_origin_and_the_preferred_is_first():
    event = fracbox.Event(**EVENT)
    grid, qnet = event.origins
    assert grid == event.preferred_origin
    assert grid == Origin("grid", 1_000_000, EVENT["position_m"], COVARIANCE_M2, OriginQuality(1, 0, 0.002))
    assert (qnet.method, qnet.position_m) == ("qnet", ESTIMATE["position_m"])
    assert event.magnitudes == (Magnitude("Mw", -1.5, 0.2), Magnitude("ML", -1.9))


def test_a_new_origin_is_preferred_and_the_id_and_earlier_origins_stay():
    event = fracbox.Event(**EVENT)
    origin = Origin("double difference", 2_000_000, (12.0, 19.0, 1795.0))
    relocated = event.with_origin(origin)
    assert relocated.origins[:2] == (origin, event.preferred_origin)
    assert [its.method for its in relocated.origins] == ["double difference", "grid", "qnet"]
    assert (relocated.event_id, relocated.time_ns, relocated.position_m) == ("a", 2_000_000, origin.position_m)


def test_an_event_with_no_site_has_no_origin_and_no_magnitude():
    event = fracbox.Event("a", 0, (), (), "v1")
    assert (event.preferred_origin, event.origins, event.magnitudes, event.mw) == (None, (), (), None)
