"""`python -m fracbox.retrain`: the recipe of the default bundle. It is for developers, and no promised command."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from firmware_bridge.errors import need_extra
from fracbox import cli
from fracbox.commands import training
from fracbox.commands.common import Out, progress, say

_PROGRAM = "python -m fracbox.retrain"
_NETWORKS_SHARE = 0.7  # of the minutes; the classifier's sites get the rest
app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.command()
def retrain(
    out: Out,
    minutes: Annotated[float, typer.Option(min=0.01, help="The budget of all pieces together.")] = 20.0,
    steps: Annotated[int | None, typer.Option(min=1, help="Of each network, in place of its minutes.")] = None,
    sites: Annotated[int | None, typer.Option(min=1, help="For the classifier, in place of its minutes.")] = None,
    piece_minutes: Annotated[float, typer.Option(min=0, help="After which this piece saves its work and ends.")] = 8.0,
    data: training.Data = None,
    band: training.Band = None,
    credit: training.Credit = None,
    seed: training.Seed = 0,
    published: Annotated[bool, typer.Option("--published", help="Train the papers' sizes.")] = False,
    models: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Start from those of this bundle's weights that fit.")
    ] = None,
) -> None:
    """Run the next piece of the recipe. Repeat the command until it says that it has finished."""
    deadline = time.monotonic() + 60 * piece_minutes
    need_extra("train", "torch", "onnx", "h5py", "lightgbm")
    from edge.inference.bundle import open_bundle
    from export.recipe.piece import CHECKPOINT, Recipe, run_piece
    from export.training.machine import cores
    from export.training.request import Request
    from fracbox.labelled import read_examples, read_stretches

    budget = training.budget_of(_NETWORKS_SHARE * minutes, steps)
    base = open_bundle(models) if models else None
    request = Request("all", out, budget, seed, base, base is None, training.recorded_command(_PROGRAM))
    recipe = Recipe(
        request=replace(request, credit=credit, published=published),
        sites_budget=training.budget_of((1 - _NETWORKS_SHARE) * minutes * cores(), sites),
        examples=[example for folder in data or () for example in read_examples(folder, None, band)],
        labelled=[stretch for folder in data or () for stretch in read_stretches(folder, band)],
    )
    with progress("retraining") as advance:
        bundle = run_piece(recipe, deadline, advance)
    if bundle:
        say(f"finished; unzip {bundle}, and name its folder with --models")
    else:
        say(f"not finished; repeat this command to go on from {out / CHECKPOINT}")


if __name__ == "__main__":
    cli.main(app, _PROGRAM)
