"""What the developers' commands that retrain some of the classifier's trees share."""

import logging
import shlex
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated

import typer

from edge.inference.bundle import Bundle, open_bundle
from export.classifier.train import Report
from export.training.budget import Steps
from export.training.labelled import as_record
from export.training.request import Request
from export.training.stations import Record
from firmware_bridge.errors import FracboxError
from fracbox.labelled import read_examples

log = logging.getLogger("fracbox")

Out = Annotated[Path, typer.Option(help="The new bundle's folder. The same command goes on where it stopped.")]
Seed = Annotated[int, typer.Option(min=0)]
Models = Annotated[Path | None, typer.Option(help="The bundle that gives all else.")]
Data = Annotated[Path | None, typer.Option(help="Labelled records of single stations.")]
Band = Annotated[tuple[float, float] | None, typer.Option(help="Of those records, in Hz.")]
Credit = Annotated[str | None, typer.Option(help="Whose they are.")]


def retrain(
    trees: str,
    train: Callable[[Request, Sequence[Record], Report], Bundle],
    sites: int,
    out: Out,
    seed: Seed,
    models: Models,
    data: Data,
    band: Band,
    credit: Credit,
) -> None:
    """Run the training of the `trees` that `python -m fracbox.retrain_<trees>` stands for, on so many `sites`."""
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    command = shlex.join(["python", "-m", f"fracbox.retrain_{trees}", *sys.argv[1:]])
    try:
        base = open_bundle(models)
        request = Request(trees, out, Steps(sites), seed, base, fresh=True, command=command, credit=credit)
        examples = read_examples(data, None, band) if data else []
        records = [record for record in map(as_record, examples) if record]
        bundle = train(request, records, lambda _, remark: log.info("%s", remark))
    except FracboxError as error:
        log.error("%s", error)
        raise typer.Exit(2) from error
    log.info("wrote bundle %s to %s", bundle.manifest.version, out)
