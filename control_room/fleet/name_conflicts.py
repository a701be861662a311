"""Two boxes that publish under one name."""

import math
import time
from collections import deque

from edge.catalogue.rows import Row
from edge.service.light.rules import RANK

_WITHIN_S = 12.0
_CAUSE = "two boxes have this name: give each its own --box"


class NameConflict:
    """Follows one name's statuses and alerts. A box that restarts has a new `instance`, and the old never returns."""

    def __init__(self) -> None:
        self._instances: deque[str] = deque(maxlen=4)
        self._returned_at = -math.inf
        self._alerts: deque[tuple[float, Row]] = deque(maxlen=100)

    def receive(self, payload: Row) -> None:
        """Take a status or an alert. Last wills have no time, and may come long after their box has gone."""
        if not (payload.get("instance") and payload.get("time")):
            return
        if "reason" in payload:
            self._alerts.append((time.monotonic(), payload))
        if payload["instance"] not in list(self._instances)[-1:]:
            if payload["instance"] in self._instances:
                self._returned_at = time.monotonic()
            self._instances.append(payload["instance"])

    @property
    def contested(self) -> bool:
        """Whether two have lately published in turn."""
        return time.monotonic() - self._returned_at < _WITHIN_S

    def status(self, last: Row) -> Row:
        """With the cause named."""
        state = "degraded" if last["state"] == "ok" else last["state"]
        return last | {"state": state, "problems": [_CAUSE, *last["problems"]]}

    def alert(self) -> Row:
        """The worst that either has lately shown, and never green."""
        lately = [alert for at, alert in list(self._alerts) if time.monotonic() - at < _WITHIN_S]
        worst = max([{"light": "unknown", "reason": ""}, *lately], key=lambda alert: RANK.index(alert["light"]))
        return worst | {"reason": "; ".join(filter(None, [worst["reason"], _CAUSE]))}
