"""`release`, `update` and `models`."""

import logging
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from firmware_bridge.errors import FracboxError, need_extra
from fracbox.commands import common
from fracbox.commands.common import console, say

if TYPE_CHECKING:
    from export.releases.repository import Repository

log = logging.getLogger("fracbox")
release = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Make and keep a signed update repository.")
models = typer.Typer(
    no_args_is_help=True, rich_markup_mode=None, help="See and undo what updates have installed on this box."
)
Repo = Annotated[Path, typer.Argument(metavar="REPO", help="The folder of the releases.")]
Keys = Annotated[Path, typer.Option(metavar="DIR", help="The private keys; never on a box or inside REPO.")]
Days = Annotated[
    float, typer.Option(min=0, max=3650, help="For how long boxes will accept the repository as it is now.")
]


@contextmanager
def _opened(repo: Path, keys: Path) -> Iterator["Repository"]:
    need_extra("release", "cryptography")
    from export.releases.repository import Repository

    try:
        yield Repository(repo, keys)
    except OSError as error:
        raise FracboxError(f"{error.filename}: {error.strerror}") from error


@release.command()
def init(repo: Repo, keys: Keys, days: Days = 60) -> None:
    """Make keys and an empty repository."""
    with _opened(repo, keys) as repository:
        repository.create(days)
    console.print(f"Give {repo / 'root.json'} to each box, and keep {keys} safe.")


@release.command()
def publish(
    repo: Repo,
    keys: Keys,
    bundle: Annotated[Path | None, typer.Argument(metavar="[BUNDLE]", help="A model bundle.")] = None,
    calibration: Annotated[
        Path | None, typer.Option(metavar="SITE", help="A calibrated site file; it goes to that site only.")
    ] = None,
    site: Annotated[str | None, typer.Option(metavar="NAME", help="Only for the boxes of this site.")] = None,
    box: Annotated[str | None, typer.Option(metavar="NAME", help="Only for the box of this name.")] = None,
    days: Days = 60,
) -> None:
    """Publish a bundle, a calibration or both."""
    from calibration.sitefile.load import load_site
    from calibration.sitefile.posterior import POSTERIOR_FILE, write_posterior
    from calibration.sitefile.save import save_site
    from edge.inference.bundle import MANIFEST, open_bundle
    from edge.site.instruments import Instruments

    if not (bundle or calibration):
        raise FracboxError("name a BUNDLE, a --calibration, or both")
    files = [bundle / name for name in (MANIFEST, *open_bundle(bundle).manifest.sha256)] if bundle else []
    with _opened(repo, keys) as repository, tempfile.TemporaryDirectory() as tables:
        if calibration:
            calibrated = load_site(calibration)
            if calibrated.settings.model.grids or site not in (None, calibrated.settings.name):
                raise FracboxError(
                    f"{calibration}: a release carries a layered model, and only to the site that it names"
                )
            site = calibrated.settings.name
            settings = calibrated.settings.model_copy(update={"wells": {}})  # a box keeps its own, and its instruments
            released = replace(calibrated, settings=settings, instruments=Instruments(), stages=(), posterior=None)
            save_site(released, Path(tables))
            if calibrated.posterior:  # the site file does not name it, since an older box would refuse that key
                write_posterior(calibrated.posterior, Path(tables) / POSTERIOR_FILE)
        made = repository.publish(files, sorted(Path(tables).iterdir()), site, box, days)
    boxes = f"box {box}" if box else "every box"
    of_site = f" of site {site}" if site else ""
    say(f"release {made.number}, for {boxes}{of_site}")


@release.command()
def renew(repo: Repo, keys: Keys, days: Days = 60) -> None:
    """Sign the repository again, before it expires."""
    with _opened(repo, keys) as repository:
        repository.commit(repository.targets(), days)
    say(f"valid for {days:g} days")


@release.command()
def rotate(
    repo: Repo,
    keys: Keys,
    roles: Annotated[
        list[str] | None, typer.Option("--role", metavar="root|targets|snapshot|timestamp", help="All by default.")
    ] = None,
    days: Days = 60,
) -> None:
    """Replace keys. Boxes follow with the root.json that they have."""
    roles = roles or ["root", "targets", "snapshot", "timestamp"]
    with _opened(repo, keys) as repository:
        repository.rotate(roles, days)
    say(f"new keys for {', '.join(roles)} are in {keys}")


@release.command()
def serve(
    repo: Repo,
    broker_url: common.BrokerUrl,
    ca: common.Ca = None,
    cert: common.Cert = None,
    key: common.Key = None,
    password_file: common.PasswordFile = None,
) -> None:
    """Announce releases over MQTT, and serve them to boxes that have no other link."""
    from edge.service.mqtt.broker import parse_broker
    from export.releases import serve as method

    method.serve(repo, parse_broker(broker_url, ca, cert, key, password_file), common.stop_signal())


def update(
    where: Annotated[
        str,
        typer.Option("--from", metavar="URL_OR_DIR", help="A web address, a folder, or a broker's mqtt:// address."),
    ],
    root: Annotated[
        Path, typer.Option(metavar="ROOT_JSON", help="The repository's root.json, got by a way that you trust.")
    ],
    state: common.State,
    site_path: Annotated[
        Path | None,
        typer.Option("--site", metavar="SITE", help="By default, that of the box which last ran in --state."),
    ] = None,
    name: Annotated[str | None, typer.Option("--box", metavar="NAME", help="Likewise.")] = None,
    backend: common.Backend = "auto",
    ca: common.Ca = None,
    cert: common.Cert = None,
    key: common.Key = None,
    password_file: common.PasswordFile = None,
) -> None:
    """Install the newest release. A running box swaps to it by itself. Exits 2 if it is refused."""
    from calibration.sitefile.load import load_site
    from edge.service.mqtt.broker import parse_broker
    from edge.service.mqtt.topics import box_topic
    from edge.service.updates.install import Installer
    from edge.service.updates.ledger import Ledger
    from fracbox.live import open_source
    from fracbox.releases import PipelineBuilder

    ledger = Ledger(state)
    known = ledger.read()
    if site_path is None and known.site_file:
        site_path = Path(known.site_file)
    name = name or known.box or socket.gethostname()
    site = load_site(site_path) if site_path else None
    site_name = site.settings.name if site else None
    builder = PipelineBuilder(site, state, backend=backend)
    builder.check_backend()
    is_mqtt = where.startswith(("mqtt://", "mqtts://"))
    broker = parse_broker(where, ca, cert, key, password_file) if is_mqtt else None
    source, _ = open_source(where, broker, box_topic(site_name or "-", name))
    last_logged = ""

    def report(step: str) -> None:
        nonlocal last_logged
        without_last_digit = step[:-2]  # so that a download's percentage is logged by tens
        if without_last_digit != last_logged:
            log.info("%s", step)
        last_logged = without_last_digit

    installer = Installer(ledger, source, root, site_name, name, builder.test_release, report, builder.local_folders)
    if installed := installer.install_newest():
        say(f"release {installed.number} is installed, and on trial")
    else:
        say("there is no newer release for this box")


@models.command("list")
def list_models(state: common.State) -> None:
    """The active release, the one to fall back on, and those that were refused."""
    from edge.inference.bundle import open_bundle
    from edge.service.updates.ledger import Ledger

    ledger = Ledger(state)
    entries = ledger.read()
    releases = {"on trial" if entries.on_trial else "active": entries.active}
    if entries.active:
        releases["fallback"] = entries.previous
    for role, installed in releases.items():
        bundle, site_file = ledger.parts(installed)
        label = f"release {installed.number}: " if installed else ""
        model = f"model {open_bundle(bundle).manifest.version}" if bundle else "the model that the box is started with"
        calibration = ", with a calibration" if site_file else ""
        say(f"{role:10}{label}{model}{calibration}")
    for number, reason in entries.rejected.items():
        say(f"{'refused':10}release {number}: {reason}")


@models.command()
def rollback(state: common.State) -> None:
    """Return to the previous release. This one is not taken again; publish it anew to retry."""
    from edge.service.updates.ledger import Ledger

    with Ledger(state).change() as entries:
        entries.roll_back("rolled back by hand")
    active = f"release {entries.active.number}" if entries.active else "the model that the box is started with"
    say(f"{active} is active")
