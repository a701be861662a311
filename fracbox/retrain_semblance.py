"""`python -m fracbox.retrain_semblance`: the classifier's trees for swarms. It is for developers, and may change."""

from typing import Annotated

import typer

from export.classifier.train import train_semblance_trees
from fracbox.retraining import Models, Out, Seed, retrain


def main(
    out: Out,
    sites: Annotated[int, typer.Option(min=1, help="Each takes about five seconds.")],
    seed: Seed = 0,
    models: Models = None,
) -> None:
    """Train the classifier's trees for the candidates of the semblance search."""
    retrain("semblance", train_semblance_trees, sites, out, seed, models, data=None, band=None, credit=None)


if __name__ == "__main__":
    typer.run(main)
