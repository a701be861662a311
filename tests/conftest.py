import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests run side by side

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("tests.support")

from edge.inference.bundle import open_bundle
from edge.inference.pickers import load_pickers
from tests.support.clock import StoppedClock
from tests.support.network import Mosquitto
from tests.support.scenes import Stage

untimed = {"deadline": None, "suppress_health_check": [HealthCheck.too_slow]}
settings.register_profile("seeded", derandomize=True, max_examples=60, database=None, **untimed)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def pickers():
    return load_pickers(open_bundle(), "cpu")


@pytest.fixture(scope="session")
def stage(tmp_path_factory, pickers):
    """Six clear events, as files and as the catalogue that they give."""
    return Stage(tmp_path_factory.mktemp("stage"), pickers)


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path / "mosquitto") as broker:
        yield broker


@pytest.fixture
def stopped_clock(monkeypatch):
    return StoppedClock(monkeypatch)


@pytest.fixture
def short_recall_trial(monkeypatch):
    """For `finetune`, in this process."""
    monkeypatch.setattr("export.training.finetune._RECALL_EVENTS", 6)
