"""Calibration from shots in randomly drawn anisotropic rock, and the events that are then located.

python -m benchmarks.calibration [EVENTS] [SEED]
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from calibration.shots.calibrate import Calibration, calibrate
from calibration.synthetics.draws import log_uniform
from calibration.synthetics.rays import random_mechanism
from calibration.synthetics.recordings import Quake, Simulation
from calibration.synthetics.sites import PLANS, Plan, make_site
from edge.inference.bundle import open_bundle
from edge.inference.pickers import Pickers, load_pickers
from edge.site.site import Site
from firmware_bridge.files.recording import Recording
from tests.support.payloads import compare
from tests.support.scenes import locate, write_mseed
from tests.support.shale import fire_shots, from_sonic_log, in_shale

CASES = (  # the plan, and whether its rock is anisotropic
    ("one well", True),
    ("deviated", True),
    ("two wells", True),
    ("hard rock, 4 kHz", True),
    ("surface", True),
    ("one well", False),
    ("deviated", False),
)
COLUMNS = (
    "Site",
    "True epsilon, delta, gamma",
    "Found (? is not resolved)",
    "Shots used; good enough",
    "True model: clear, weak (m); inside",
    "Calibrated: clear, weak (m); inside",
)
SHOTS = 6  # along a level well, through the middle of the volume
APART_CYCLES = 350  # periods of the band's upper corner, from one source to the next
SNR = (3, 100)


def calibrated(plan: Plan, true: Site, rng: np.random.Generator, pickers: Pickers) -> Calibration:
    """From a sonic log and the shots."""
    along_m = np.outer(np.linspace(-0.3, 0.3, SHOTS), [0.3, 1, 0]) * plan.distance_m
    apart_s = APART_CYCLES / plan.band_hz[1]
    simulation, shots = fire_shots(true, plan.rate_hz, true.volume_m.mean(axis=0) + along_m, rng, apart_s)
    with tempfile.TemporaryDirectory() as folder:
        recording = Recording([write_mseed(Path(folder) / "shots.mseed", simulation.frames())])
        return calibrate(from_sonic_log(true), shots, recording, pickers, apart_s / 3, lambda *_: None)


def stage(plan: Plan, true: Site, events: int, rng: np.random.Generator) -> Simulation:
    """Events of any mechanism, up to half way from the middle of the volume to its walls."""
    top_hz = plan.band_hz[1]
    apart_s = APART_CYCLES / top_hz
    simulation = Simulation(true, plan.rate_hz, (events + 2) * apart_s, int(rng.integers(1000)), plan.ground)
    for number in range(1, events + 1):
        position_m = true.volume_m.mean(axis=0) + rng.uniform(-0.25, 0.25, 3) * np.ptp(true.volume_m, axis=0)
        corner_hz = top_hz * log_uniform(rng, 0.4, 1.5)
        snr = log_uniform(rng, *SNR)
        simulation.add(Quake(number * apart_s, position_m, snr, tensor=random_mechanism(rng), corner_hz=corner_hz))
    return simulation


def located(simulation: Simulation, site: Site, pickers: Pickers) -> str:
    """The median errors, and the share inside the 90% ellipsoid."""
    scores = compare(simulation.truth, locate(simulation, pickers, site=site)).scores()
    return f"{scores.get('clear_median_m')}, {scores.get('weak_median_m')}; {scores['inside_90_ellipsoid']:.2f}"


def main(events: int = 40, first_seed: int = 700) -> None:
    """One row for each of `CASES`."""
    pickers = load_pickers(open_bundle(), "cpu")
    print("| " + " | ".join(COLUMNS) + " |\n" + "|---" * len(COLUMNS) + "|")
    for seed, (name, is_anisotropic) in enumerate(CASES, start=first_seed):
        rng = np.random.default_rng(seed)
        plan = PLANS[name]
        true = in_shale(make_site(plan, seed), rng)
        if not is_anisotropic:
            true = replace(true, model=replace(true.model, thomsen=0 * true.model.thomsen))
        result = calibrated(plan, true, rng, pickers)
        assert result.anisotropy
        estimate = result.anisotropy.along_rays
        marks = np.where(estimate.is_resolved, "", "?")
        simulation = stage(plan, true, events, rng)
        cells = (
            name,
            ", ".join(f"{value:.2f}" for value in true.model.thomsen @ result.anisotropy.layer_weights),
            ", ".join(f"{value:.2f}{mark}" for value, mark in zip(estimate.after, marks, strict=True)),
            f"{len(result.shots)}; {'no' if result.problems else 'yes'}",
            located(simulation, true, pickers),
            located(simulation, result.after, pickers),
        )
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
