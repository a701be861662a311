"""The manual's own commands for the broker and its clients, with the scripts that are shipped."""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from fracbox.demo.broker import child, find_mosquitto, free_port, wait_for_port
from tests.support import patient
from tests.support.commands import background
from tests.support.network import ROOT, Mosquitto, Subscriber, until
from tests.support.releasing import Office
from tests.support.rig import PatientRig

NOBODY = {"user": 65534, "group": 65534, "extra_groups": []} if os.geteuid() == 0 else {}


def commands(page, start):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    return [line for block in blocks for line in block.splitlines() if line.startswith(start) and "certs" in line]


class Secured:
    """All that the manual puts under /etc lies in `folder`. Root gives itself up wherever the manual has no sudo."""

    def __init__(self, folder):
        self.folder, self.port, self.user = folder, free_port(), NOBODY.get("user", os.geteuid())
        self.url, self.certs = f"mqtts://127.0.0.1:{self.port}", folder / "certs"
        shutil.copytree(ROOT / "deploy", folder / "deploy")
        (folder / "etc/fracbox").mkdir(parents=True)
        folder.chmod(0o755)
        os.chown(folder, self.user, -1)
        for line in commands("mqtt.md", ("deploy/", "sudo ")):
            as_whom = {} if line.startswith("sudo ") else NOBODY
            words = self.words(line.removeprefix("sudo ").replace("-o fracbox", f"-o {self.user}"))
            env = os.environ | {"DESTDIR": str(folder)}
            subprocess.run(words, cwd=folder, env=env, check=True, capture_output=True, **as_whom)
        shipped = (folder / "etc/mosquitto/conf.d/fracbox.conf").read_text().replace("/etc/", f"{folder}/etc/")
        (folder / "mosquitto.conf").write_text(shipped.replace("listener 8883", f"listener {self.port} 127.0.0.1"))

    def words(self, line):
        line = line.replace("broker.example", "127.0.0.1").replace("8883", str(self.port))
        return shlex.split(line.replace("/etc/", f"{self.folder}/etc/"))

    def sign(self, name):
        subprocess.run(
            [ROOT / "deploy/make-certificates.sh", self.certs, "127.0.0.1", name], check=True, capture_output=True
        )


@pytest.fixture
def secured():
    with tempfile.TemporaryDirectory() as name:  # pytest's own folders are closed to other users
        broker, log = Secured(Path(name)), Path(name) / "log"
        with child([find_mosquitto(), "-c", f"{name}/mosquitto.conf"], log) as process:
            wait_for_port(broker.port, process, log)
            assert Path(f"/proc/{process.pid}/status").read_text().split("Uid:")[1].split()[0] != "0"
            certs = broker.certs
            with Subscriber(
                broker, lambda c: c.tls_set(certs / "ca.pem", certs / "control-room.pem", certs / "control-room.key")
            ) as subscriber:
                yield broker, subscriber, certs


def test_the_manuals_commands_join_a_box_a_watcher_and_a_release_server(stage, secured, tmp_path):
    broker, subscriber, _ = secured
    options = broker.words(re.search(r"^OPTIONS=(.*)", (ROOT / "deploy/box.env").read_text(), re.MULTILINE)[1])
    subprocess.run(["cat", *options[1::2]], check=True, capture_output=True, **NOBODY)  # as the service must
    Office(broker.folder)
    (watch,), (serve,) = commands("mqtt.md", "fracbox "), commands("updates.md", "fracbox ")
    rig, log = PatientRig(tmp_path, stage.site, broker.url), tmp_path / "watch.log"
    with (
        background(log, *broker.words(watch)[1:], cwd=broker.folder, command=patient.COMMAND),
        background(tmp_path / "serve.log", *broker.words(serve)[1:], cwd=broker.folder, command=patient.COMMAND),
        rig.box(*options),
    ):
        until(lambda: "box-1" in log.read_text() and any(m.topic.endswith("/releases") for m in subscriber.messages))
        rig.play(stage.recording)
        until(lambda: subscriber.ids() == stage.ids and log.read_text().count(" P ") == 6)
        until(lambda: subscriber.payloads("alert") and subscriber.payloads("site"))
    assert "refuses" not in rig.log.read_text()


def test_a_box_may_publish_only_under_its_own_name(stage, secured, tmp_path):
    broker, subscriber, certs = secured
    broker.sign("box-2")
    rig = PatientRig(tmp_path, stage.site, broker.url)
    with rig.box("--ca", certs / "ca.pem", "--cert", certs / "box-2.pem", "--key", certs / "box-2.key"):
        rig.play(stage.recording)
        rig.status(lambda s: s["last_sequence"] == 6 and any("ot authorized" in problem for problem in s["problems"]))
    assert not subscriber.messages
    with rig.box("--ca", certs / "ca.pem", "--cert", certs / "box-1.pem", "--key", certs / "box-1.key"):
        until(lambda: subscriber.ids() == stage.ids)


def test_a_broker_signed_by_a_stranger_is_not_trusted(stage, secured, tmp_path):
    broker, _, certs = secured
    rig = PatientRig(tmp_path, stage.site, broker.url)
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
        rig = PatientRig(tmp_path, stage.site, broker.url.replace("//", "//box-1@"))
        with rig.box(env=os.environ | {"FRACBOX_MQTT_PASSWORD": "hunter3"}):
            rig.status(lambda s: "broker: refused: Not authorized" in s["problems"])
        with rig.box("--password-file", tmp_path / "secret"):
            rig.status(lambda s: s["mqtt"] == "5")
    assert not any(b"hunter" in path.read_bytes() for path in (rig.log, *rig.state.glob("*.*")))
