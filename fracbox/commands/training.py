"""`train` and `finetune`."""

import shlex
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from firmware_bridge.errors import FracboxError, need_extra
from fracbox.commands.common import Models, Out, SitePath, console, progress, say

if TYPE_CHECKING:
    from edge.catalogue.records import Event
    from edge.inference.bundle import Bundle
    from edge.site.site import Site
    from export.training.budget import Budget
    from export.training.own_events import Kept
    from firmware_bridge.files.recording import Recording
    from fracbox.jobs import Job

_PICKERS = ("seisformer", "mdnet", "mdnet-1", "mdnet-2", "mdnet-3")
_LOCATORS = ("qnet", "melnet", "detr")
_DETECTORS = ("qnet", "detr")
_CLASSIFIER = "judge"  # its name on the command line
NETWORKS = (*_PICKERS, _CLASSIFIER, *_LOCATORS)
_SIZES = ("small", "published")
Data = Annotated[
    list[Path] | None,
    typer.Option(
        metavar="DIR", help="Labelled events: recordings with picks.csv, or a SeisBench set. May be repeated."
    ),
]
Band = Annotated[
    tuple[float, float] | None,
    typer.Option(metavar="LOW HIGH", help="The band of the labelled arrivals in Hz, if not the site's."),
]
Credit = Annotated[
    str | None, typer.Option(metavar="TEXT", help="Whose the labelled events are; the bundle records it.")
]
Seed = Annotated[int, typer.Option(min=0, help="Of the random numbers.")]
StepsOption = Annotated[
    int | None,
    typer.Option(min=1, help="A budget in batches, or the classifier's in sites, which takes the place of --minutes."),
]


def recorded_command(program: str = "fracbox") -> str:
    """This command for the training record, with folders cut to their names."""
    return shlex.join([*program.split(), *(Path(word).name if "/" in word else word for word in sys.argv[1:])])


def budget_of(minutes: float, steps: int | None) -> "Budget":
    """The `steps`, if any are given."""
    from export.training.budget import Minutes, Steps

    return Minutes(minutes) if steps is None else Steps(steps)


def train(
    network: Annotated[
        str, typer.Argument(metavar="|".join(NETWORKS), help="What to train; judge is the event classifier.")
    ],
    out: Out,
    site_path: Annotated[
        Path | None,
        typer.Option("--site", metavar="SITE", help="A locator's site; a picker draws half of its events there."),
    ] = None,
    data: Data = None,
    band: Band = None,
    minutes: Annotated[
        float, typer.Option(min=0.01, help="The whole budget; a run that was cut short goes on until it is spent.")
    ] = 20.0,
    steps: StepsOption = None,
    seed: Seed = 0,
    models: Models = None,
    fresh: Annotated[bool, typer.Option("--fresh", help="Start from random weights, not from the bundle's.")] = False,
    credit: Credit = None,
    keep_errors: Annotated[
        bool, typer.Option("--keep-errors", help="Do not calibrate the errors again, since more training follows.")
    ] = False,
    size: Annotated[
        str | None,
        typer.Option(
            metavar="|".join(_SIZES),
            help="The size that two cores can run, or the paper's. Training starts anew if the bundle has the other.",
        ),
    ] = None,
    distil: Annotated[
        bool, typer.Option("--distil", help="Teach a small SeisFormer to answer as the bundle's larger one does.")
    ] = False,
    gentle: Annotated[
        bool,
        typer.Option("--gentle", help="Teach a trained picker at a fifth of the rate, which suits a short run."),
    ] = False,
    detector: Annotated[
        bool, typer.Option("--detector", help="Train qnet or detr to scan a whole surface array, not as a locator.")
    ] = False,
) -> None:
    """Train a network. DIR becomes a whole bundle, with the other networks of the default or of --models."""
    if network not in NETWORKS:
        raise FracboxError(f"no network is called {network!r}; choose from {', '.join(NETWORKS)}")
    if detector and (network not in _DETECTORS or size):
        raise FracboxError("--detector is for qnet or detr, which then have one size: give no other network or --size")
    if network in _LOCATORS and (site_path is None or data or band):
        raise FracboxError(
            f"{network} learns from synthetics of one site: give --site, and no --data or --band; `fracbox finetune"
            f" --network {network}` adds field events"
        )
    if size is not None and size not in _SIZES:
        raise FracboxError(f"no size is called {size!r}; choose from {', '.join(_SIZES)}")
    if network == _CLASSIFIER and size:
        raise FracboxError("the classifier has one size: give no --size")
    if network == _CLASSIFIER and site_path:
        raise FracboxError("the classifier learns from simulated sites of every kind, and from --data: give no --site")
    if distil and (network != "seisformer" or fresh or size == "published"):
        raise FracboxError(
            "--distil makes a small seisformer from the bundle's: give no other network, size or --fresh"
        )
    if gentle and (network not in _PICKERS or fresh or distil):
        raise FracboxError(
            "--gentle goes on from a picker's weights: give seisformer or mdnet, and no --fresh or --distil"
        )
    need_extra("train", "torch", "onnx", "h5py")
    if network == _CLASSIFIER:
        need_extra("train", "lightgbm")
    from calibration.sitefile.load import load_site
    from edge.inference.bundle import open_bundle
    from export.bundling.error_model import calibrate_errors, calibration_sites
    from export.detectors.train import train_detector
    from export.locators.train import train_locator
    from export.training.labelled import as_record, training_windows
    from export.training.pickers import train_picker
    from export.training.request import Request
    from fracbox.labelled import read_examples, read_stretches

    site = load_site(site_path) if site_path else None
    budget = budget_of(minutes, steps)
    request = Request(network, out, budget, seed, open_bundle(models), fresh, recorded_command(), credit=credit)
    request = replace(request, published=size == "published" if size else None, distil=distil, gentle=gentle)
    classifier_folders = data if data and network == _CLASSIFIER else []
    labelled = [stretch for folder in classifier_folders for stretch in read_stretches(folder, band)]
    examples = [example for folder in data or () for example in read_examples(folder, site, band)]
    with progress("training") as advance:
        if network == _CLASSIFIER:
            from export.classifier.train import train_classifier

            records = [record for record in map(as_record, examples) if record]
            bundle = train_classifier(request, advance, labelled, records)
        elif site and detector:
            bundle = train_detector(request, site, advance)
        elif site and network in _LOCATORS:
            bundle = train_locator(request, site, advance)
        else:
            taught, held_out = training_windows(examples, site)
            bundle = train_picker(request, taught, advance, held_out)
    if network in _PICKERS and not keep_errors and (sites := calibration_sites(budget.minutes)):
        with progress("training") as advance:
            bundle = calibrate_errors(bundle, sites, advance)
    options = f"--models {out} --detector {network}" if detector else f"--models {out}"
    console.print(f"bundle {bundle.manifest.version} is in {out}; use it with {options}")


def _kept_events(state: Path, site: str) -> "list[Kept]":
    """The events of a box's or a control room's state folder whose waveforms are at hand."""
    from control_room.fleet.store import FILE, Fleet, Key
    from edge.catalogue.parsing import event_of_row
    from edge.service.state import CATALOGUE, EVENTS
    from edge.service.store.catalogue import stored_events

    if (state / CATALOGUE).is_file():
        kept = [(row, state / EVENTS / f"{row['event_id']}.mseed") for row in stored_events(state / CATALOGUE)]
    elif (state / FILE).is_file():
        with closing(Fleet(state)) as fleet:
            paths = ((row, fleet.waveform(Key(site, row["box"], row["event_id"]))) for row in fleet.events(site))
            kept = [(fleet.with_picks(row), path) for row, path in paths if path.exists()]
    else:
        raise FracboxError(f"{state}: not the state folder of a box or of a control room")
    return [(event_of_row(row), path) for row, path in kept if path.exists()]


def _processed(site_path: Path, records: list[Path], models: Path | None) -> "tuple[list[Event], Job]":
    """The events that the pipeline finds in recordings, and the job that found them."""
    from fracbox.jobs import locating_job

    job = locating_job(site_path, records, models, "cpu")
    with progress("processing") as advance:
        return list(job.events(lambda time_ns: advance(job.share_done(time_ns), ""))), job


def _stack_events(
    site: "Site", records: list[Path], catalogues: list[Path], state: Path | None, models: Path | None
) -> "tuple[list[Event], Recording]":
    """The events that a detector learns from, and their waveforms. With no catalogue, the recordings are processed."""
    from firmware_bridge.files.recording import Recording
    from reporting.exchange.reading import read_catalogue

    if state:
        kept = _kept_events(state, site.settings.name)
        if not kept:
            raise FracboxError(f"{state}: none of its events of site {site.settings.name} has its waveforms")
        return [event for event, _ in kept], Recording([path for _, path in kept])
    if catalogues:
        events = [event for catalogue in catalogues for event in read_catalogue(catalogue, with_picks=False)]
        return events, Recording(records, site.reading)
    events, job = _processed(site.path, records, models)
    return events, job.recording


def _found_events(site_path: Path, records: list[Path], models: Path | None, folder: Path) -> "list[Kept]":
    """The events that the pipeline finds in recordings, with their waveforms cut into `folder`."""
    from export.training.own_events import keep_waveforms

    events, job = _processed(site_path, records, models)
    return keep_waveforms(events, job.recording, job.pipeline.array, folder)


def _say_how_to_release(bundle: "Bundle | None", calibration: Path | None, site: str) -> None:
    command = ["fracbox", "release", "publish", "REPO"]
    if bundle:
        say(f"Bundle {bundle.manifest.version} is better.")
        command.append(str(bundle.folder))
    if calibration:
        say(f"The statics in {calibration} fit better.")
        command += ["--calibration", str(calibration)]
    say(f"To release: {shlex.join([*command, '--keys', 'KEYS', '--site', site])}")


def finetune(
    site_path: SitePath,
    out: Out,
    records: Annotated[
        list[Path] | None, typer.Argument(metavar="[RECORD...]", help="Recordings to learn from; they need no labels.")
    ] = None,
    state: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Or the control room's state folder, or a box's.")
    ] = None,
    network: Annotated[
        str, typer.Option(metavar="pickers|qnet|melnet|detr", help="A locator learns from the grid search's events.")
    ] = "pickers",
    minutes: Annotated[float, typer.Option(min=0.01, help="The budget of the training.")] = 10.0,
    steps: StepsOption = None,
    seed: Seed = 0,
    models: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The bundle that the boxes run, if not the default.")
    ] = None,
    detector: Annotated[
        bool, typer.Option("--detector", help="Teach the qnet or detr that scans an array, from the stack's events.")
    ] = False,
    catalogues: Annotated[
        list[Path] | None,
        typer.Option(
            "--catalogue",
            metavar="DIR",
            help="With --detector: the recordings' results, so that they are not processed again. May be repeated.",
        ),
    ] = None,
) -> None:
    """Learn from a site's own events. Exits 1, with no bundle, unless the networks are better."""
    if network not in ("pickers", *_LOCATORS):
        raise FracboxError(f"--network {network}: choose from pickers, {', '.join(_LOCATORS)}")
    if bool(records) == bool(state):
        raise FracboxError("name either recordings or a --state folder to learn from")
    if detector and network not in _DETECTORS:
        raise FracboxError("--detector is for --network qnet or --network detr")
    if catalogues and not (detector and records):
        raise FracboxError("--catalogue goes with --detector, and with the recordings that hold its events")
    need_extra("train", "torch", "onnx")
    from calibration.sitefile.load import load_site
    from edge.inference.bundle import MANIFEST, open_bundle
    from export.detectors import transfer as of_detector
    from export.locators import transfer as of_locator
    from export.training import finetune as method
    from export.training.request import Request

    site = load_site(site_path)
    if (out / MANIFEST).exists():
        raise FracboxError(f"{out}: it holds a bundle already; choose another --out")
    request = Request(network, out, budget_of(minutes, steps), seed, open_bundle(models), False, recorded_command())
    outcome: of_detector.Transfer | of_locator.Transfer | method.Outcome
    if detector:
        learning = of_detector.DetectorLearning(site, request)
        known, recording = _stack_events(site, records or [], catalogues or [], state, models)
        with progress("fine-tuning") as advance:
            outcome = learning.transfer(known, recording, advance)
    else:
        if state:
            events = [(event, path) for event, path in _kept_events(state, site.settings.name) if event.picks]
        else:
            events = _found_events(site_path, records or [], models, out / "work" / "events")
        with progress("fine-tuning") as advance:
            outcome = (of_locator.transfer if network in _LOCATORS else method.finetune)(events, site, request, advance)
    say(outcome.summary())
    calibration = outcome.calibration if isinstance(outcome, method.Outcome) else None
    if outcome.bundle is None:
        say("It is no better, so no bundle is offered. Give it more events, or train for longer.")
    if outcome.bundle or calibration:
        _say_how_to_release(outcome.bundle, calibration, site.settings.name)
    if outcome.bundle is None:
        raise typer.Exit(1)
