import numpy as np
import pytest

from firmware_bridge.wire.choose import WIRES
from tests.firmware_bridge.fuzz import exercise, sound_stream


@pytest.mark.parametrize("name", WIRES)
def test_damaged_headers(name):
    rng, sound = np.random.default_rng(0), sound_stream(name)
    for _ in range(1500):
        exercise(name, sound, bytes([0, rng.integers(70)]) + rng.bytes(rng.integers(1, 5)))
