"""From a request to a bundle with a new classifier."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from edge.inference.bundle import Bundle
from edge.inference.classifier import Classifier, is_for_shale_trees
from edge.inference.pickers import load_pickers
from export.bundling.writer import write_classifier
from export.classifier.candidates import LabelledCandidate, LabelledRecording, recorded_candidates
from export.classifier.fit import (
    fit_classifier,
    fit_motion_trees,
    fit_regional_trees,
    fit_semblance_trees,
    fit_shale_trees,
)
from export.classifier.motions.examples import MotionExamples
from export.classifier.regional.candidates import EmergentCandidates, sharp_candidates
from export.classifier.semblance.candidates import flood_candidates
from export.classifier.sites import ContinuousCandidates, Simulate, SiteCandidates, simulate_sites
from export.training.budget import Budget
from export.training.request import Request, claim_checkpoints
from export.training.stations import Record
from firmware_bridge.errors import ModelError

Report = Callable[[float, str], None]  # the share that is done, and what is being done
Sites = Mapping[int, SiteCandidates]  # by their number
_FEWEST = 10  # false candidates, and real ones


def train_classifier(
    request: Request, report: Report, recordings: Iterable[LabelledRecording] = (), records: Sequence[Record] = ()
) -> Bundle:
    """Run the networks at new sites until the budget is spent, and fit a classifier to their candidates.

    Args:
        request: its `base` gives the networks. Minutes are those of all cores together, and a step is a site.
        report: is given the progress.
        recordings: real ones, whose candidates are added.
        records: of single stations, for the semi-synthetic sites.

    Raises:
        FracboxError: if the candidates are too few, or the checkpoints are another request's.
    """
    sites = _sites(request, ContinuousCandidates(records), report)
    return learn_classifier(request, sites, recordings)


def learn_classifier(request: Request, sites: Sites, recordings: Iterable[LabelledRecording]) -> Bundle:
    """Fit a classifier to the candidates of `sites` and `recordings`. It keeps the other trees of `request.base`.

    Raises:
        ModelError: if the candidates are too few.
    """
    assert request.base
    pickers = load_pickers(request.base, "cpu")
    recorded = []
    for number, recording in enumerate(recordings):
        recorded += recorded_candidates(recording, -1 - number, pickers)
    candidates = _candidates_of(sites) + recorded
    _check_enough(candidates, [one for one in candidates if one["misplaced"] is not None], "located")

    classifier, figures = fit_classifier(candidates, request.seed, pickers.classifier)
    record = _record(request, sites) | {"real_candidates": len(recorded)}
    return write_classifier(request.folder, classifier, [record | figures], request.base)


def train_regional_trees(request: Request, records: Sequence[Record], report: Report, emergent: Budget) -> Bundle:
    """As `train_classifier`, but for the regional trees alone. The others are those of `request.base`.

    Args:
        request: its budget is that of the sites with sharp onsets.
        records: of single stations, for semi-synthetics among those with emergent onsets.
        report: is given the progress.
        emergent: the budget of those with emergent onsets, which get the next seed.
    """
    assert request.base
    sharp_sites = _sites(request, sharp_candidates, report)
    emergent_request = replace(request, network="emergent", seed=request.seed + 1, budget=emergent)
    emergent_sites = _sites(emergent_request, EmergentCandidates(records), report)
    sites = dict(enumerate(its[number] for its in (sharp_sites, emergent_sites) for number in sorted(its)))
    candidates = _candidates_of(sites)
    _check_enough(candidates, [one for one in candidates if one["real"]], "real")

    base = load_pickers(request.base, "cpu").classifier
    classifier, figures = fit_regional_trees(candidates, request.seed, base)
    return _write_trees(request, classifier, _record(request, sites) | figures)


def train_shale_trees(request: Request, records: Sequence[Record], report: Report) -> Bundle:
    """As `train_classifier`, but for the shale trees and the screen alone. The others are those of `request.base`."""
    assert request.base
    sites = _sites(request, ContinuousCandidates(records), report)
    candidates = _candidates_of(sites)
    in_shale = [one for one in candidates if is_for_shale_trees(one["features"])]
    _check_enough(in_shale, [one for one in in_shale if one["real"]], "real")
    classifier, figures = fit_shale_trees(candidates, request.seed, load_pickers(request.base, "cpu").classifier)
    return _write_trees(request, classifier, _record(request, sites) | figures)


def train_motion_trees(request: Request, records: Sequence[Record], report: Report) -> Bundle:
    """As `train_classifier`, but for the trees that tell the kinds of strong motion. They need no network.

    Args:
        request: its budget is in sites, each of which has about 25 motions.
        records: of single stations, for semi-synthetics.
        report: is given the progress.
    """
    assert request.base
    sites = _sites(request, MotionExamples(records), report)
    motions = _candidates_of(sites)
    _check_enough(motions, [one for one in motions if one["real"]], "real")
    classifier, figures = fit_motion_trees(motions, request.seed, load_pickers(request.base, "cpu").classifier)
    return _write_trees(request, classifier, _record(request, sites) | figures)


def train_semblance_trees(request: Request, _records: Sequence[Record], report: Report) -> Bundle:
    """As `train_classifier`, but for the trees of the semblance search. It has no use for single stations."""
    assert request.base
    sites = _sites(request, flood_candidates, report)
    candidates = _candidates_of(sites)
    _check_enough(candidates, [one for one in candidates if one.get("paired")], "real")
    base = load_pickers(request.base, "cpu").classifier
    classifier, figures = fit_semblance_trees(candidates, request.seed, base)
    return _write_trees(request, classifier, _record(request, sites) | figures)


def _write_trees(request: Request, classifier: Classifier, record: dict[str, Any]) -> Bundle:
    """The new record replaces that of the trees which `request.network` names, and the others stay."""
    assert request.base
    entry = request.base.manifest.judge
    earlier = [one for one in entry.training if one.get("trees") != request.network] if entry else []
    training = [*earlier, record | {"trees": request.network}]
    return write_classifier(request.folder, classifier, training, request.base)


def _sites(request: Request, simulate: Simulate, report: Report) -> Sites:
    """Each site's candidates are saved, so the same request goes on where it stopped."""
    assert request.base
    folder = claim_checkpoints(request)
    version = load_pickers(request.base, "cpu").version
    sites = {}
    for path in sorted(folder.glob(f"{request.network}-site-*.json")):
        site = json.loads(path.read_text())
        if site["version"] == version:
            sites[int(path.stem.rpartition("-")[2])] = site

    partial = folder / "site.part"
    for number, site in simulate_sites(request.base, request.seed, simulate, sites, request.budget, report):
        sites[number] = site
        partial.write_text(json.dumps(site))
        partial.replace(folder / f"{request.network}-site-{number:05d}.json")
    return sites


def _candidates_of(sites: Sites) -> list[LabelledCandidate]:
    return [candidate for number in sorted(sites) for candidate in sites[number]["candidates"]]


def _check_enough(candidates: Sequence[LabelledCandidate], real: Sequence[LabelledCandidate], kind: str) -> None:
    false = sum(not candidate["real"] for candidate in candidates)
    scenes = {candidate["scene"] for candidate in real}
    if min(false, len(real)) < _FEWEST or len(scenes) < 2:
        raise ModelError(
            f"{false} false and {len(real)} {kind} candidates are too few to learn a classifier from;"
            " repeat this with a larger budget"
        )


def _record(request: Request, sites: Sites) -> dict[str, Any]:
    minutes = sum(site["seconds"] for site in sites.values()) / 60
    record = {"command": request.command, "seed": request.seed, "sites": len(sites), "minutes": round(minutes, 1)}
    return record | ({"credit": request.credit} if request.credit else {})
