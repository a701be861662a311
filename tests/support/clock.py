"""A clock that moves only when the test moves it."""

import time


class StoppedClock:
    """It takes the place of the `time` module's clocks in this process. Sleeps, waits and `until` keep real time."""

    def __init__(self, monkeypatch):
        self._passed_ns = 0
        monotonic_s, wall_ns = time.monotonic(), time.time_ns()
        monkeypatch.setattr(time, "monotonic", lambda: monotonic_s + self._passed_ns / 1e9)
        monkeypatch.setattr(time, "time_ns", lambda: wall_ns + self._passed_ns)
        monkeypatch.setattr(time, "time", lambda: time.time_ns() / 1e9)

    def advance(self, seconds):
        self._passed_ns += round(seconds * 1e9)
