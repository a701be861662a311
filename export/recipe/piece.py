"""One piece of the recipe: the networks, their error model, and last the classifier, whose features depend on both."""

import logging
import shutil
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from edge.inference.bundle import Bundle
from export.bundling.error_model import calibrate_errors, calibration_sites
from export.bundling.writer import write_manifest
from export.classifier.candidates import LabelledRecording
from export.classifier.sites import ContinuousCandidates, simulate_sites
from export.classifier.train import Report, learn_classifier
from export.recipe.candidates import read_sites, write_sites
from export.recipe.checkpoint import Checkpoint
from export.recipe.networks import Run, export_networks, plan_runs, train_networks
from export.training.budget import Budget
from export.training.labelled import Example, as_record
from export.training.loop import shrink
from export.training.request import Request

log = logging.getLogger("fracbox")
CHECKPOINT = "checkpoint.zip"
BUNDLE = "bundle.zip"
_MOST_SITES = 5000  # their candidates about fill a checkpoint, and take some seconds to pack
# What must be left of a piece for work that cannot stop midway, unless it is the piece's first. Both suit two cores.
_CALIBRATION_S = 240
_FIT_S = 360


@dataclass(frozen=True)
class Recipe:
    """What all pieces are given."""

    request: Request  # its budget is that of each network, and its base gives weights to start from
    sites_budget: Budget  # of the classifier
    examples: Sequence[Example]  # real events, for the networks and for semi-synthetics at the classifier's sites
    labelled: Sequence[LabelledRecording]  # their recordings, for the classifier


class _Piece:
    """Each stage does what is left of it, and returns whether it is complete."""

    def __init__(self, recipe: Recipe, deadline: float, report: Report, scratch: Path) -> None:
        request = recipe.request
        self._recipe = recipe
        self._deadline = deadline
        self._report = report
        self._has_worked = False
        self._bundle_folder = scratch / "bundle"
        work = scratch / "work"
        work.mkdir()
        settings = {
            "seed": request.seed,
            "size": "published" if request.published else "small",
            "models": request.base.manifest.version if request.base else None,
            "real events": len(recipe.examples),
        }
        self._checkpoint = Checkpoint(request.folder / CHECKPOINT, work, settings)
        self._runs = plan_runs(request, work)

    def _may_begin(self, needed_s: float) -> bool:
        """Every piece does something, however short it is."""
        may_begin = not self._has_worked or time.monotonic() + needed_s < self._deadline
        self._has_worked = True
        return may_begin

    def _unfinished_runs(self) -> list[Run]:
        return [run for run in self._runs if not all(its.is_finished() for its in run.with_teacher)]

    def _train(self) -> bool:
        if runs := self._unfinished_runs():
            self._has_worked = True
            self._checkpoint.forget_results()
            try:
                train_networks(runs, self._recipe.request.base, self._recipe.examples, self._deadline)
            finally:  # what was learnt is kept, even if one network has failed
                for run in (its for last in runs for its in last.with_teacher if its.checkpoint.exists()):
                    shrink(run.checkpoint, run.budget)
                self._checkpoint.save()
        return not self._unfinished_runs()

    def _calibrated_bundle(self) -> Bundle | None:
        request = self._recipe.request
        state = self._checkpoint.state
        if state.errors is None and not self._may_begin(_CALIBRATION_S):
            return None
        bundle = export_networks(request, self._runs, self._bundle_folder)
        if state.errors is None:
            sites = max(calibration_sites(len(self._runs) * request.budget.minutes), 1)
            state.errors = calibrate_errors(bundle, sites, self._report).manifest.errors
            if not state.errors:
                log.warning("the networks find too few events to fit an error model; give them a larger budget")
            self._checkpoint.save()
        return write_manifest(bundle.folder, bundle.manifest.networks, state.errors)

    def _simulate_sites(self, bundle: Bundle) -> bool:
        recipe = self._recipe
        sites = read_sites(self._checkpoint.sites_path)

        def is_complete() -> bool:
            spent = recipe.sites_budget.spent(len(sites), sum(site["seconds"] for site in sites.values()))
            return spent >= 1 or len(sites) >= _MOST_SITES or self._checkpoint.state.is_full

        if not is_complete() and self._may_begin(0):
            records = [record for record in map(as_record, recipe.examples) if record]
            new_sites = simulate_sites(
                bundle,
                recipe.request.seed,
                ContinuousCandidates(records),
                sites,
                recipe.sites_budget,
                self._report,
                self._deadline,
                _MOST_SITES,
            )
            try:
                sites.update(new_sites)
            finally:
                write_sites(self._checkpoint.sites_path, dict(sorted(sites.items())))
                self._checkpoint.save()
        return is_complete()

    def run(self) -> Bundle | None:
        """The whole bundle, if this piece gets that far."""
        if not self._train():
            return None
        bundle = self._calibrated_bundle()
        if bundle is None or not self._simulate_sites(bundle) or not self._may_begin(_FIT_S):
            return None
        log.info("fitting the classifier")
        request = replace(self._recipe.request, folder=bundle.folder, base=bundle)
        return learn_classifier(request, read_sites(self._checkpoint.sites_path), self._recipe.labelled)


def run_piece(recipe: Recipe, deadline: float, report: Report) -> Path | None:
    """Go on from the checkpoint in the request's folder, until the `deadline` by `time.monotonic`.

    Returns the zipped bundle, or None if another piece is needed. Raises FracboxError.
    """
    path = recipe.request.folder / BUNDLE
    with tempfile.TemporaryDirectory() as scratch:
        bundle = _Piece(recipe, deadline, report, Path(scratch)).run()
        if bundle is None:
            return None
        shutil.make_archive(str(path.with_suffix("")), "zip", bundle.folder)
    return path
