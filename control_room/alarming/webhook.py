"""Posting alarms to another system."""

import json
import logging
import threading
import time
import uuid
from dataclasses import dataclass
from ipaddress import ip_address, ip_network
from urllib.parse import unquote
from urllib.request import getproxies, proxy_bypass

import urllib3

from control_room.fleet.audit_log import AuditLog
from control_room.fleet.store import Fleet
from edge.catalogue.rows import Row
from firmware_bridge.errors import LinkError
from firmware_bridge.frames import NS, from_iso, iso

log = logging.getLogger("fracbox")
_TIMEOUT_S = 10.0
_FIRST_RETRY_S = 1.0
_LONGEST_RETRY_S = 60.0
_GIVE_UP_NS = 24 * 3600 * NS


def checked_address(address: str) -> str:
    """Raises LinkError. The address may hold a secret, so no message repeats it."""
    try:
        parts = urllib3.util.parse_url(address)
    except urllib3.exceptions.LocationParseError:
        parts = urllib3.util.Url()
    if parts.scheme not in ("http", "https") or not parts.host or parts.auth:
        raise LinkError("--webhook: write https://HOST/PATH or http://HOST/PATH, with no user name or password")
    return address


def _in_network(host: str, network: str) -> bool:
    """For an entry of NO_PROXY such as 10.0.0.0/8, which `proxy_bypass` does not know."""
    try:
        return ip_address(host.strip("[]")) in ip_network(network.strip(), strict=False)
    except ValueError:
        return False


def _proxy_for(address: str) -> str | None:
    """The proxy that HTTPS_PROXY, HTTP_PROXY or ALL_PROXY names for an address, unless NO_PROXY exempts it."""
    target = urllib3.util.parse_url(address)
    proxies = getproxies()
    proxy = proxies.get(str(target.scheme)) or proxies.get("all")
    exempt = any(_in_network(str(target.host), entry) for entry in proxies.get("no", "").split(","))
    if not proxy or exempt or proxy_bypass(str(target.netloc)):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _connections(proxy: str | None) -> urllib3.PoolManager:
    """Raises HTTPError if the proxy's address is malformed, or not of HTTP."""
    if proxy is None:
        return urllib3.PoolManager()
    login = urllib3.util.parse_url(proxy).auth
    return urllib3.ProxyManager(proxy, proxy_headers=urllib3.make_headers(proxy_basic_auth=login and unquote(login)))


@dataclass
class _Delivery:
    payload: Row
    due_at: float = 0.0
    retry_s: float = _FIRST_RETRY_S


class Webhook:
    """Each message is kept, also across a restart, until it is answered with success or is a day old.

    Each has its own pause, so one that is refused holds up no other.
    """

    def __init__(self, address: str, fleet: Fleet, audit_log: AuditLog) -> None:
        self._address = address
        self._audit_log = audit_log
        stored = fleet.query("SELECT id, payload FROM deliveries ORDER BY rowid")
        self._waiting = {name: _Delivery(json.loads(payload)) for name, payload in stored}
        self._proxy = _proxy_for(address)
        self._fault = ""

    @property
    def error(self) -> str | None:
        """While messages wait after a failure."""
        return f"the webhook fails ({self._fault}); messages waiting: {len(self._waiting)}" if self._fault else None

    def send(self, action: str, alarm: Row) -> None:
        """Returns at once. Each message tells of the alarm's latest cause, since that is why it is sent."""
        alarm = {key: value for key, value in alarm.items() if key not in ("last_reason", "last_event_id")} | {
            "reason": alarm["last_reason"],
            "event_id": alarm["last_event_id"],
        }
        payload = {"id": uuid.uuid4().hex, "time": iso(time.time_ns()), "action": action, "alarm": alarm}
        self._audit_log.write("INSERT INTO deliveries VALUES (?, ?)", payload["id"], json.dumps(payload))
        self._waiting[str(payload["id"])] = _Delivery(payload)

    def _post(self, payload: Row) -> str:
        """Why it failed; empty if it did not."""
        way = " through the proxy" if self._proxy else ""
        try:
            with _connections(self._proxy) as connections:
                answer = connections.request(
                    "POST", self._address, json=payload, timeout=_TIMEOUT_S, retries=False, preload_content=False
                )
                answer.close()
        except urllib3.exceptions.HTTPError as error:
            return type(error).__name__ + way
        return "" if 200 <= answer.status < 300 else f"status {answer.status}{way}"

    def _try(self, name: str, delivery: _Delivery) -> None:
        fault = self._post(delivery.payload)
        expired = time.time_ns() - from_iso(delivery.payload["time"]) > _GIVE_UP_NS
        if fault and (expired or fault != self._fault):
            log.error(
                "the webhook fails (%s); %s", fault, "a message is given up" if expired else "it will be tried again"
            )
        if expired or not fault:
            del self._waiting[name]
            self._audit_log.write("DELETE FROM deliveries WHERE id = ?", name)
        delivery.due_at = time.monotonic() + delivery.retry_s
        delivery.retry_s = min(2 * delivery.retry_s, _LONGEST_RETRY_S)
        self._fault = (fault or self._fault) if self._waiting else ""

    def deliver_until(self, stop: threading.Event) -> None:
        """The thread's work. What has not been tried goes first."""
        while not stop.wait(0.05):
            waiting = self._waiting.copy()
            name = min(waiting, key=lambda name: waiting[name].due_at, default=None)
            if name and waiting[name].due_at <= time.monotonic():
                self._try(name, waiting[name])
