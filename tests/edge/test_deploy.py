"""The broker configuration that is shipped, with certificates from the script that is shipped."""

import os
import subprocess

import pytest

from tests.support.network import ROOT, Mosquitto, Subscriber, until
from tests.support.rig import Rig

DEPLOY = ROOT / "deploy"


@pytest.fixture
def secured(tmp_path):
    subprocess.run(
        [DEPLOY / "make-certificates.sh", tmp_path / "certs", "127.0.0.1", "box-1", "box-2", "control-room"],
        check=True,
        capture_output=True,
    )
    text = (DEPLOY / "mosquitto.conf").read_text().replace("listener 8883", "listener {port} 127.0.0.1")
    text = text.replace("/etc/mosquitto/fracbox/acl", str(DEPLOY / "mosquitto.acl")).replace(
        "/etc/mosquitto/fracbox", str(tmp_path / "certs")
    )
    with Mosquitto(tmp_path / "m", text) as broker:
        certs = tmp_path / "certs"
        with Subscriber(
            broker, lambda c: c.tls_set(certs / "ca.pem", certs / "control-room.pem", certs / "control-room.key")
        ) as subscriber:
            yield broker, subscriber, certs


def test_a_box_may_publish_only_under_its_own_name(stage, secured, tmp_path):
    broker, subscriber, certs = secured
    rig = Rig(tmp_path, stage.site, broker.url.replace("mqtt", "mqtts"))
    with rig.box("--ca", certs / "ca.pem", "--cert", certs / "box-2.pem", "--key", certs / "box-2.key"):
        rig.play(stage.recording)
        rig.status(lambda s: s["last_sequence"] == 6 and any("ot authorized" in problem for problem in s["problems"]))
    assert not subscriber.messages
    with rig.box("--ca", certs / "ca.pem", "--cert", certs / "box-1.pem", "--key", certs / "box-1.key"):
        until(lambda: subscriber.ids() == stage.ids)


def test_a_broker_signed_by_a_stranger_is_not_trusted(stage, secured, tmp_path):
    broker, _, certs = secured
    rig = Rig(tmp_path, stage.site, broker.url.replace("mqtt", "mqtts"))
    with rig.box("--cert", certs / "box-1.pem", "--key", certs / "box-1.key"):
        assert (
            rig.status(lambda s: any("CERTIFICATE_VERIFY_FAILED" in problem for problem in s["problems"]))["mqtt"]
            is None
        )


def test_a_password_stays_out_of_the_log_and_the_state(stage, tmp_path):
    subprocess.run(
        ["mosquitto_passwd", "-c", "-b", tmp_path / "users", "box-1", "hunter2"], check=True, capture_output=True
    )
    (tmp_path / "secret").write_bytes(b"\xef\xbb\xbfhunter2\r\n")
    with Mosquitto(tmp_path / "m", f"listener {{port}} 127.0.0.1\npassword_file {tmp_path / 'users'}\n") as broker:
        rig = Rig(tmp_path, stage.site, broker.url.replace("//", "//box-1@"))
        with rig.box(env=os.environ | {"FRACBOX_MQTT_PASSWORD": "hunter3"}):
            rig.status(lambda s: "broker: refused: Not authorized" in s["problems"])
        with rig.box("--password-file", tmp_path / "secret"):
            rig.status(lambda s: s["mqtt"] == "5")
    assert not any(b"hunter" in path.read_bytes() for path in (rig.log, *rig.state.glob("*.*")))
