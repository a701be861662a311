from contextlib import closing

import numpy as np
import pytest

from calibration.sitefile.save import save_site
from edge.inference.bundle import open_bundle
from edge.service.store.catalogue import Catalogue
from firmware_bridge.errors import FracboxError
from firmware_bridge.frames import NS, from_iso
from tests.support.commands import in_process
from tests.support.releasing import variant
from tests.support.scenes import PLACES, locate, quake, simulate, write_mseed


def reviewed_state(folder, simulation, rows):
    (folder / "events").mkdir(parents=True)
    with closing(Catalogue(folder / "catalogue.sqlite")) as catalogue:
        for row in rows:
            catalogue.add(row | {"flags": ["reviewed"]})
            start = from_iso(row["time"]) - 4 * NS // 10
            write_mseed(
                folder / "events" / f"{row['event_id']}.mseed",
                [f.between(start, start + NS) for f in simulation.frames(10**6)],
            )
    return folder


@pytest.fixture(scope="module")
def reviewed(pickers):
    simulation = simulate([quake(1 + 1.5 * i, PLACES[i % 6]) for i in range(12)], 19)
    return simulation, locate(simulation, pickers)


@pytest.fixture
def finetune(reviewed, tmp_path, monkeypatch, short_recall_trial):
    """The command, with so many steps for the scanner and one for each MD-Net."""
    simulation, rows = reviewed
    site, state = save_site(simulation.site, tmp_path), reviewed_state(tmp_path / "state", simulation, rows)

    def run(scanner_steps, *more):
        steps = scanner_steps + 3
        monkeypatch.setattr("export.training.finetune._SCANNER_SHARE", scanner_steps / steps)
        return in_process("finetune", site, "--state", state, "--out", tmp_path / "out", "--steps", steps, *more)

    return run


def test_too_few_events_are_refused(reviewed, tmp_path):
    simulation, rows = reviewed
    site, state = save_site(simulation.site, tmp_path), reviewed_state(tmp_path / "few", simulation, rows[:3])
    with pytest.raises(FracboxError, match="it takes 8 reviewed or 16 confident"):
        in_process("finetune", site, "--state", state, "--out", tmp_path / "out")


@pytest.mark.slow
def test_analysts_who_agree_with_the_bundle_leave_nothing_to_gain(finetune, tmp_path):
    done = finetune(2)
    assert done.exit_code == 1 and "no better" in done.stdout
    assert not (tmp_path / "out" / "manifest.json").exists()


def test_a_bundle_is_offered_if_it_is_better(finetune, tmp_path):
    def blunt(weights):
        """A scanner whose last layers are blunted finds nothing, and can only get better."""
        return weights * np.where(np.arange(len(weights)) > len(weights) - 400, 0, 1)

    done = finetune(130, "--models", variant(tmp_path / "weak", blunt, "seisformer").folder)
    assert done.exit_code == 0 and "is better" in done.stdout, done.stdout
    assert open_bundle(tmp_path / "out").manifest.networks["mdnet-3"].training[-1]["steps"] == 1
