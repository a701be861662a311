"""`python -m fracbox.retrain_regional`: the classifier's regional trees. It is for developers, and may change."""

import logging
import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from edge.inference.bundle import open_bundle
from export.classifier.train import train_regional_trees
from export.training.budget import Steps
from export.training.labelled import as_record
from export.training.request import Request
from firmware_bridge.errors import FracboxError
from fracbox.labelled import read_examples

log = logging.getLogger("fracbox")


def main(
    out: Annotated[Path, typer.Option(help="The new bundle's folder. The same command goes on where it stopped.")],
    sites: Annotated[int, typer.Option(min=1, help="With sharp onsets. Each takes a few seconds.")],
    emergent_sites: Annotated[int, typer.Option(min=1, help="With slow pulses and emergent onsets.")],
    seed: Annotated[int, typer.Option(min=0)] = 0,
    models: Annotated[Path | None, typer.Option(help="The bundle that gives all else.")] = None,
    data: Annotated[Path | None, typer.Option(help="Labelled records of single stations.")] = None,
    band: Annotated[tuple[float, float] | None, typer.Option(help="Of those records, in Hz.")] = None,
    credit: Annotated[str | None, typer.Option(help="Whose they are.")] = None,
) -> None:
    """Train the classifier's regional trees."""
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    command = shlex.join(["python", "-m", "fracbox.retrain_regional", *sys.argv[1:]])
    try:
        request = Request(
            "regional", out, Steps(sites), seed, open_bundle(models), fresh=True, command=command, credit=credit
        )
        examples = read_examples(data, None, band) if data else []
        records = [record for record in map(as_record, examples) if record]
        bundle = train_regional_trees(request, Steps(emergent_sites), records, lambda _, remark: log.info("%s", remark))
    except FracboxError as error:
        log.error("%s", error)
        raise typer.Exit(2) from error
    log.info("wrote bundle %s to %s", bundle.manifest.version, out)


if __name__ == "__main__":
    typer.run(main)
