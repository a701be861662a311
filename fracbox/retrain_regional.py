"""`python -m fracbox.retrain_regional`: the classifier's regional trees. It is for developers, and may change."""

from functools import partial
from typing import Annotated

import typer

from export.classifier.train import train_regional_trees
from export.training.budget import Steps
from fracbox.retraining import Band, Credit, Data, Models, Out, Seed, retrain


def main(
    out: Out,
    sites: Annotated[int, typer.Option(min=1, help="With sharp onsets. Each takes a few seconds.")],
    emergent_sites: Annotated[int, typer.Option(min=1, help="With slow pulses and emergent onsets.")],
    seed: Seed = 0,
    models: Models = None,
    data: Data = None,
    band: Band = None,
    credit: Credit = None,
) -> None:
    """Train the classifier's regional trees."""
    train = partial(train_regional_trees, emergent=Steps(emergent_sites))
    retrain("regional", train, sites, out, seed, models, data, band, credit)


if __name__ == "__main__":
    typer.run(main)
