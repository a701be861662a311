"""Three stages at a site unlike the training data, with the true picks standing in for review.

python -m benchmarks.learning DIR [MINUTES]    # of fine-tuning after each stage
"""

import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from calibration.sitefile.save import save_site
from calibration.synthetics import instruments
from calibration.synthetics.recordings import Quake, Simulation
from calibration.synthetics.sites import Plan, make_site
from edge.catalogue.rows import event_row
from edge.inference.bundle import DEFAULT, open_bundle
from edge.inference.pickers import load_pickers
from edge.service.store.catalogue import Catalogue
from edge.service.updates.ledger import Ledger
from firmware_bridge.frames import NS
from reporting.scoring import Comparison
from reporting.trials import trial
from tests.support.commands import FRACBOX, fracbox
from tests.support.scenes import write_mseed

EVENTS = 60
REVIEW_DEVIATION = 0.2  # above which MD-Net's paper flags a pick
SITE = make_site(Plan(levels=10, spacing_m=25), seed=40)


class RingingSite(Simulation):
    """Every tool rings at 120 Hz for dozens of cycles, far longer than any in training, and so does its noise."""

    def __post_init__(self) -> None:
        super().__post_init__()
        ring = instruments.resonance(*map(np.array, (0.06, 25, 60)))
        self._response = self._response * ring
        spectrum = np.fft.rfft(self.counts)
        spectrum *= np.interp(np.linspace(0, 1, spectrum.shape[-1]), np.linspace(0, 1, len(ring)), np.abs(ring)) ** 0.5
        self.counts = np.fft.irfft(spectrum, self.counts.shape[-1]) / 2


def stage(number: int) -> Simulation:
    """Small events, at a new location for each stage."""
    simulation = RingingSite(SITE, 2000.0, 1.3 * EVENTS + 2, seed=number, start_ns=(1_780_000_000 + 1000 * number) * NS)
    rng = simulation.rng
    centre = SITE.volume_m.mean(axis=0) + np.array([0, 70 * (number % 3 - 1), 0])
    for i in range(EVENTS):
        simulation.add(Quake(1 + 1.3 * i, centre + rng.normal(0, [50, 15, 20]), float(np.exp(rng.uniform(1.2, 4)))))
    return simulation


def review(simulation: Simulation, comparison: Comparison, state: Path) -> None:
    """Store each event that was found as analysts would leave it: with the true picks that can be seen."""
    (state / "events").mkdir(parents=True, exist_ok=True)
    whole = list(simulation.frames(10**7))
    with closing(Catalogue(state / "catalogue.sqlite")) as catalogue:
        for true, found in comparison.pairs:
            if len(picks := [replace(pick, sigma_s=1e-3) for pick in true.picks if pick.snr_db > 0]) >= 4:
                catalogue.add(event_row(replace(found, flags=("reviewed",), picks=tuple(picks))))
                start = true.time_ns - 4 * NS // 10
                write_mseed(
                    state / "events" / f"{found.event_id}.mseed",
                    [f.between(start, start + 11 * NS // 10) for f in whole],
                )


def errors_by_flag(comparison: Comparison) -> np.ndarray:
    """For each pick of a matched event: whether it is flagged, and its error in ms."""
    return np.array(
        [
            (pick.deviation > REVIEW_DEVIATION, abs(pick.time_ns - wanted.time_ns) / 1e6)
            for true, found in comparison.pairs
            for pick in found.picks
            for wanted in true.picks
            if (wanted.station, wanted.phase) == (pick.station, pick.phase)
        ]
    )


def main(folder: Path, minutes: float) -> None:
    """Each stage is processed by the release in force and, for comparison, by the default bundle."""
    site = save_site(SITE, folder)
    state = folder / "state"
    repo = folder / "repo"
    keys = ("--keys", folder / "keys")
    fracbox("release", "init", repo, *keys)
    flagged = []
    print(
        "| Stage | Bundle | Recall | False | P error (ms) | S error (ms) | Median error (m)"
        " |\n|---|---|---|---|---|---|---|"
    )
    for number in (1, 2, 3):
        simulation = stage(number)
        active = Ledger(state).read().active
        in_force = Ledger(state).parts(active)[0] or DEFAULT
        for name, bundle in ({"default": DEFAULT} | ({f"release {active.number}": in_force} if active else {})).items():
            comparison = trial(simulation, load_pickers(open_bundle(bundle), "cpu"))
            scores = comparison.scores()
            print(
                f"| {number} | {name} | "
                + " | ".join(
                    str(scores[k]) for k in ("recall", "unmatched", "p_mean_error_ms", "s_mean_error_ms", "median_m")
                )
                + " |",
                flush=True,
            )
        flagged.append(errors_by_flag(comparison))
        if number < 3:
            review(simulation, comparison, state)
            tuning = (
                "finetune",
                site,
                "--state",
                state,
                "--out",
                folder / f"after-{number}",
                "--minutes",
                minutes,
                "--models",
                in_force,
            )
            if subprocess.run([*FRACBOX, *map(str, tuning)], stdout=sys.stderr).returncode == 0:
                fracbox("release", "publish", repo, folder / f"after-{number}", *keys)
                fracbox("update", "--from", repo, "--root", repo / "root.json", "--state", state, "--site", site)
    flag, error = np.concatenate(flagged).T
    for name, its in (("flagged", error[flag == 1]), ("unflagged", error[flag == 0])):
        print(f"{name} picks: {len(its)}, median error {np.median(its):.2f} ms, {(its > 5).mean():.0%} over 5 ms")


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]) if sys.argv[2:] else 7.0)
