import pytest

from tests.support.network import Mosquitto
from tests.support.room import Boxes, chromium, control_room


@pytest.fixture(scope="module")
def browser():
    """Playwright allows a thread only one, so it does not outlast its module."""
    with chromium() as shared:
        yield shared


@pytest.fixture(scope="module")
def stand_ins(tmp_path_factory):
    """A live control room that a module's tests share, and the stand-ins for its boxes."""
    folder = tmp_path_factory.mktemp("live")
    with Mosquitto(folder / "broker") as broker, Boxes(broker) as boxes, control_room(folder, broker.url) as room:
        yield room, boxes
