from contextlib import closing

import numpy as np

from calibration.sitefile.save import save_site
from edge.inference.bundle import open_bundle
from edge.service.store.catalogue import Catalogue
from firmware_bridge.frames import NS, from_iso
from tests.support.commands import fracbox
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


def test_a_bundle_is_offered_only_if_it_is_better(pickers, tmp_path):
    simulation = simulate([quake(1 + 1.5 * i, PLACES[i % 6]) for i in range(12)], 19)
    site, rows = save_site(simulation.site, tmp_path), locate(simulation, pickers)
    assert (
        "it takes 8 reviewed or 16 sure"
        in fracbox(
            "finetune",
            site,
            "--state",
            reviewed_state(tmp_path / "few", simulation, rows[:3]),
            "--out",
            tmp_path / "x",
            status=2,
        ).stderr
    )

    # Analysts who agree with the bundle to the microsecond leave nothing to gain.
    state = reviewed_state(tmp_path / "same", simulation, rows)
    assert (
        "no better"
        in fracbox("finetune", site, "--state", state, "--out", tmp_path / "a", "--minutes", 0.1, status=1).stdout
    )
    assert not (tmp_path / "a" / "manifest.json").exists()

    # A scanner whose last layers are blunted finds nothing, and can only get better.
    def blunt(weights):
        return weights * np.where(np.arange(len(weights)) > len(weights) - 400, 0, 1)

    weak = variant(tmp_path / "weak", blunt, "seisformer")
    assert (
        "is better"
        in fracbox(
            "finetune", site, "--state", state, "--out", tmp_path / "b", "--minutes", 1.5, "--models", weak.folder
        ).stdout
    )
    assert (
        open_bundle(tmp_path / "b").manifest.networks["mdnet-3"].training[-1]["command"].startswith("fracbox finetune")
    )
