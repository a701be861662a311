"""QNet's transfer learning on a surface array whose "field" is unlike its synthetics.

python -m benchmarks.locators.qnet DIR [MINUTES]    # of first training; each transfer gets a third as much
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from calibration.synthetics.recordings import START_NS, Quake, Simulation
from calibration.synthetics.sites import PLANS, make_site
from calibration.synthetics.wavetrains import Scattering
from edge.catalogue.arrays import position
from edge.inference.bundle import Bundle, open_bundle
from edge.inference.pickers import load_pickers
from edge.processing.location.neural.view import View
from edge.site.array import Array
from export.locators.tasks import Task
from export.locators.train import starting_point, train_locator
from export.locators.transfer import FIELD_SHARE, field_scene, taken, transfer
from export.training.budget import Minutes
from export.training.own_events import Kept
from export.training.request import Request
from firmware_bridge.frames import NS
from reporting.trials import trial
from tests.support.scenes import write_mseed

SITE = make_site(PLANS["surface"], seed=9)
EVENTS = 100
APART_S = 3.4
# The field has slow ground under the stations, which the grid search knows of and the synthetics do not.
DELAYS_S = np.random.default_rng(9).uniform(0, 0.06, len(SITE.receivers.names)) * np.array([[1], [2.5]])
FIELD = replace(SITE, receivers=replace(SITE.receivers, static_s=DELAYS_S))
GROUND = Scattering(0.4, 0.25, 3, 0.7, 0.02, 0.15)


def day(number: int, folder: Path) -> tuple[list[Kept], np.ndarray]:
    """The events that the grid search locates, and where they really were. Each day's fracture lies further north."""
    start_ns = START_NS + number * 86400 * NS
    simulation = Simulation(FIELD, 500.0, APART_S * (EVENTS + 3), number, GROUND, 2.0, 3.0, start_ns)
    rng = simulation.rng
    centre = SITE.volume_m.mean(axis=0) + np.array([0, 500 * (number - 2.5), 0])
    for i in range(EVENTS):
        simulation.add(Quake(APART_S * (i + 1.5), centre + rng.normal(0, [300, 90, 90]), 5 * 6 ** rng.random()))
    pairs = trial(simulation, load_pickers(open_bundle(), "cpu")).pairs
    whole = list(simulation.frames(10**7))
    spans = [Array.of_site(SITE).span_ns(found.picks) for _, found in pairs]
    kept = [
        (found, write_mseed(folder / f"{found.event_id}.mseed", [frame.between(*span) for frame in whole]))
        for (_, found), span in zip(pairs, spans, strict=True)
    ]
    return kept, np.array([position(true) for true, _ in pairs])


def error_m(bundle: Bundle, events: list[Kept], true_m: np.ndarray) -> float:
    """The mean distance from the true positions."""
    task = Task("qnet", View.from_arrays(bundle.arrays("qnet")))
    scene = taken(field_scene(events, SITE, task.view)[0], np.arange(len(events)))
    scene.points_m[:, 0] = true_m
    network = starting_point(Request("qnet", Path(), Minutes(0), 0, bundle, False, ""), task, True).network
    return float(
        np.linalg.norm(task.offsets_m(network, task.inputs(scene, np.random.default_rng(0)), scene), axis=1).mean()
    )


def main(folder: Path, minutes: float) -> None:
    """Once, on four fifths of all days; and day by day, always tested on the next day's new ground."""
    (folder / "events").mkdir(parents=True, exist_ok=True)
    first = train_locator(
        Request("qnet", folder / "first", Minutes(minutes), 0, open_bundle(), False, ""), SITE, lambda *_: None
    )
    days = [day(number, folder / "events") for number in (1, 2, 3, 4)]
    events = [event for kept, _ in days for event in kept]
    true = np.vstack([positions for _, positions in days])
    grid = np.linalg.norm([position(event) for event, _ in events] - true, axis=1)
    print(f"{len(events)} events; the grid search's labels are {grid.mean():.0f} m off, median {np.median(grid):.0f} m")

    def taught(name: str, base: Bundle, events: list[Kept], budget: float, share: float) -> Bundle:
        request = Request("qnet", folder / name, Minutes(budget), 0, base, False, "")
        return transfer(events, SITE, request, lambda *_: None, share).bundle or base

    once = taught("once", first, [event for i, event in enumerate(events) if i % 5], minutes / 3, FIELD_SHARE)
    before, after = (error_m(bundle, events[::5], true[::5]) for bundle in (first, once))
    print(f"once: {before:.0f} m from synthetics alone, {after:.0f} m after transfer learning", flush=True)
    print("synthetics alone, days 2 to 4:", [round(error_m(first, *one)) for one in days[1:]], "m")
    for name, share in (("field alone", 1.0), ("field and synthetics", FIELD_SHARE)):
        bundle = first
        errors = []
        for number in (1, 2, 3):
            so_far = [event for kept, _ in days[:number] for event in kept]
            bundle = taught(f"{name} {number}", bundle, so_far, minutes / 9, share)
            errors.append(round(error_m(bundle, *days[number])))
        print(f"{name}, days 2 to 4:", errors, "m", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]) if sys.argv[2:] else 12.0)
