"""From a request to a bundle with a new judge."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

from edge.inference.bundle import Bundle
from edge.inference.pickers import load_pickers
from export.bundling.writer import write_classifier
from export.classifier.candidates import Labelled, real_cases
from export.classifier.fit import fit_classifier
from export.classifier.sites import Examined, examine_sites
from export.training.request import Request, claim_checkpoints
from export.training.stations import Record
from firmware_bridge.errors import ModelError

Report = Callable[[float, str], None]  # the share that is done, and what is being done
_FEWEST = 10  # false candidates, and real ones that were located


def _saved_sites(folder: Path, version: str) -> dict[int, Examined]:
    """By their number, those that an earlier run of the same networks left."""
    saved = {int(path.stem.split("-")[1]): json.loads(path.read_text()) for path in sorted(folder.glob("scene-*.json"))}
    return {number: site for number, site in saved.items() if site["version"] == version}


def learn_classifier(request: Request, sites: Mapping[int, Examined], labelled: Iterable[Labelled]) -> Bundle:
    """Fit the judge to the candidates of `sites`, and to those that `request.base` finds in `labelled` recordings.

    Raises ModelError if they are too few.
    """
    assert request.base
    pickers = load_pickers(request.base, "cpu")
    spent_s = sum(site["seconds"] for site in sites.values())
    real = [case for number, its in enumerate(labelled) for case in real_cases(its, -1 - number, pickers)]
    cases = [case for number in sorted(sites) for case in sites[number]["cases"]] + real
    false, placed = [c for c in cases if not c["real"]], [c for c in cases if c["misplaced"] is not None]
    if min(len(false), len(placed)) < _FEWEST or len({case["scene"] for case in placed}) < 2:
        raise ModelError(
            f"{len(false)} false and {len(placed)} located candidates are too few to learn a judge from;"
            " repeat this with a larger budget"
        )
    judge, figures = fit_classifier(cases, request.seed)
    record = {"command": request.command, "seed": request.seed, "sites": len(sites), "minutes": round(spent_s / 60, 1)}
    record |= {"real_candidates": len(real)} | ({"credit": request.credit} if request.credit else {})
    return write_classifier(request.folder, judge, record | figures, request.base)


def train_classifier(
    request: Request, report: Report, labelled: Iterable[Labelled] = (), records: Sequence[Record] = ()
) -> Bundle:
    """Run the networks of `request.base` on new sites until the budget is spent, and fit the judge to what they find.

    Minutes are those of all cores together, and a step is a site. Each site's candidates are saved, so the same request
    goes on where it stopped. Those of the `labelled` recordings are added, and single stations' `records` are grafted
    onto some of the sites. Raises FracboxError.
    """
    assert request.base
    folder = claim_checkpoints(request)
    sites = _saved_sites(folder, load_pickers(request.base, "cpu").version)
    for number, site in examine_sites(request.base, request.seed, records, sites, request.budget, report):
        sites[number] = site
        (folder / "scene.part").write_text(json.dumps(site))
        (folder / "scene.part").replace(folder / f"scene-{number:05d}.json")
    return learn_classifier(request, sites, labelled)
