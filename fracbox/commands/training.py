"""`train`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from firmware_bridge.errors import FracboxError, need_extra
from fracbox.commands.common import Models, Out, console, progress

NETWORKS = ("seisformer", "mdnet")


def recorded_command() -> str:
    """This command for the training record, with folders cut to their names."""
    return shlex.join(["fracbox", *(Path(word).name if "/" in word else word for word in sys.argv[1:])])


def train(
    network: Annotated[str, typer.Argument(metavar="|".join(NETWORKS))],
    out: Out,
    site_path: Annotated[Path | None, typer.Option("--site", metavar="SITE", help="Draw half of the synthetic events at this site.")] = None,
    minutes: Annotated[float, typer.Option(min=0.01, help="The whole budget; a run that was cut short goes on until it is spent.")] = 20.0,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    models: Models = None,
    fresh: Annotated[bool, typer.Option("--fresh", help="Start from random weights, not from the bundle's.")] = False,
) -> None:
    """Train a network. DIR becomes a whole bundle, with the other networks of the default or of --models."""
    if network not in NETWORKS:
        raise FracboxError(f"no network is called {network!r}; choose from {', '.join(NETWORKS)}")
    need_extra("train", "torch", "onnx")
    from calibration.sitefile.load import load_site
    from edge.inference.bundle import open_bundle
    from export.training.pickers import Request, train_picker
    from export.training.windows import SyntheticWindows

    windows = SyntheticWindows(load_site(site_path) if site_path else None)
    request = Request(network, out, minutes, seed, open_bundle(models), fresh, recorded_command())
    with progress("training") as advance:
        bundle = train_picker(request, windows, advance)
    console.print(f"bundle {bundle.manifest.version} is in {out}; use it with --models {out}")
