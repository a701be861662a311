"""`python -m fracbox.retrain_motions`: the classifier's trees of motions. It is for developers, and may change."""

from typing import Annotated

import typer

from export.classifier.train import train_motion_trees
from fracbox.retraining import Band, Credit, Data, Models, Out, Seed, retrain


def main(
    out: Out,
    sites: Annotated[int, typer.Option(min=1, help="Each takes a second or two.")],
    seed: Seed = 0,
    models: Models = None,
    data: Data = None,
    band: Band = None,
    credit: Credit = None,
) -> None:
    """Train the classifier's trees that tell the kinds of strong motion."""
    retrain("motions", train_motion_trees, sites, out, seed, models, data, band, credit)


if __name__ == "__main__":
    typer.run(main)
