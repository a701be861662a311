"""The webhook's address, and its way through a proxy."""

import base64
import os
import ssl
import subprocess
from contextlib import closing, contextmanager

import pytest

from control_room.alarming.alarms import Alarms
from control_room.alarming.webhook import Webhook, checked_address
from control_room.fleet.audit_log import AuditLog
from control_room.fleet.store import Fleet
from firmware_bridge.errors import FracboxError
from tests.support.hooks import proxy, receiver
from tests.support.inside import threads
from tests.support.network import until

LOGIN = "Basic " + base64.b64encode(b"crew:p@ss").decode()


@pytest.fixture(autouse=True)
def _no_proxy_of_the_machine(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.fixture
def tls(tmp_path, monkeypatch):
    """For a server on loopback that the webhook trusts."""
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=hook"
    files = "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate
    subprocess.run(["openssl", *request.split(), *files], check=True, capture_output=True)
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    return context


@contextmanager
def alarm_posted_to(address, folder):
    with closing(Fleet(folder)) as fleet:
        webhook = Webhook(address, fleet, audit_log := AuditLog(fleet))
        Alarms(fleet, audit_log, webhook.send).sound("pad", "box", "red", "so red", None)
        with threads(webhook.deliver_until):
            yield webhook


@pytest.mark.parametrize(
    ("scheme", "variables", "asked"),
    [
        ("https", {"HTTPS_PROXY": "http://{}"}, [("CONNECT", None)]),
        ("https", {"https_proxy": "http://crew:p%40ss@{}", "NO_PROXY": ".example"}, [("CONNECT", LOGIN)]),
        ("http", {"HTTP_PROXY": "{}"}, [("POST", None)]),
        ("http", {"ALL_PROXY": "http://crew:p%40ss@{}"}, [("POST", LOGIN)]),
        ("http", {"HTTPS_PROXY": "http://{}"}, []),
        ("https", {"HTTPS_PROXY": "http://{}", "NO_PROXY": "localhost, 127.0.0.1"}, []),
        ("https", {"HTTPS_PROXY": "http://{}", "NO_PROXY": "127.0.0.0/8"}, []),
        ("http", {"http_proxy": "http://{}", "no_proxy": "*"}, []),
    ],
)
def test_the_usual_proxy_variables(tls, tmp_path, monkeypatch, scheme, variables, asked):
    with receiver(tls if scheme == "https" else None, willing=True) as server, proxy() as between:
        for name, value in variables.items():
            monkeypatch.setenv(name, value.format(f"127.0.0.1:{between.server_port}"))
        with alarm_posted_to(f"{scheme}://127.0.0.1:{server.server_port}/hook", tmp_path):
            assert until(lambda: server.taken)[0]["alarm"]["reason"] == "so red"
    assert between.asked[:1] == asked


def test_a_proxy_that_cannot_be_used_is_shown_without_its_password(tmp_path, monkeypatch):
    with receiver(willing=True) as server, proxy() as between:
        monkeypatch.setenv("HTTP_PROXY", f"socks5://crew:secret@127.0.0.1:{between.server_port}")
        with alarm_posted_to(f"http://127.0.0.1:{server.server_port}/hook", tmp_path) as webhook:
            error = until(lambda: webhook.error)
    assert "through the proxy" in error and "secret" not in error and server.tried == []


@pytest.mark.parametrize("address", ["file:///x", "hook", "http://user:word@127.0.0.1/", "http://["])
def test_a_webhook_is_a_web_address(address):
    with pytest.raises(FracboxError, match="--webhook: write"):
        checked_address(address)
