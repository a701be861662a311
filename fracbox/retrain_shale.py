"""`python -m fracbox.retrain_shale`: the classifier's shale trees and screen. It is for developers, and may change."""

from typing import Annotated

import typer

from export.classifier.train import train_shale_trees
from fracbox.retraining import Band, Credit, Data, Models, Out, Seed, retrain


def main(
    out: Out,
    sites: Annotated[int, typer.Option(min=1, help="Each takes about two seconds.")],
    seed: Seed = 0,
    models: Models = None,
    data: Data = None,
    band: Band = None,
    credit: Credit = None,
) -> None:
    """Train the classifier's trees for anisotropic rock and scattered waves, and those that screen a coda."""
    retrain("shale", train_shale_trees, sites, out, seed, models, data, band, credit)


if __name__ == "__main__":
    typer.run(main)
