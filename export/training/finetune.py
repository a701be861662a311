"""Learning from a site's own events, with analysts or without, and testing whether that helped."""

import shutil
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from calibration.sitefile.save import save_site
from calibration.statics import estimate_statics, fit_events, with_statics
from calibration.synthetics.sites import Plan, make_stage
from calibration.traveltimes.cache import site_tables
from edge.catalogue.records import Event
from edge.inference.bundle import MANIFEST, Bundle, open_bundle
from edge.inference.pickers import load_pickers
from edge.processing.context import ProcessingContext
from edge.site.array import Array
from edge.site.site import Site
from edge.streaming.scheduler import StreamingPipeline
from export.training.labelled import LabelledWindows
from export.training.own_events import AGREES, Kept, examples_of, model_labelled
from export.training.pickers import train_picker
from export.training.request import Request
from export.training.windows import SyntheticWindows, Windows
from firmware_bridge.errors import RecordError
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS
from reporting.trials import trial

Report = Callable[[float, str], None]
FEWEST_REVIEWED = 8
FEWEST_CONFIDENT = 16
CALIBRATION = "calibration"  # the folder of the site with its statics
_EXCLUDING_FLAGS = {"edge", "rejected", "semblance", "shed", "single_phase"}  # of events that are not trained on
_MIN_CONFIDENCE = 0.9  # of an event that is trained on with no review
_MISS = 10.0  # network samples: what a missing pick costs, and the most that any can
_MAX_UNREVIEWED = 500  # events
_MOST_HELD_OUT = 60
_HELD_OUT_EVERY = 4
_SCANNER_SHARE = 0.3  # of the budget; the MD-Nets get the rest
_RECALL_EVENTS = 30  # simulated, which show whether a bundle has forgotten what it knew
_CLEARLY_LOWER = 0.98  # the ratio of the picks' costs, new over old, that counts as a gain
_CLEARLY_SHARPER = 0.95  # the same for the residuals, with statics over without
_LEAST_GAIN = 0.05  # network samples; picks move by less when the same event is only cut out anew
_MOST_RECALL_LOST = 0.07


@dataclass(frozen=True)
class Outcome:
    """Each pair is the figure before learning and after it, on held-out events."""

    held_out: int
    reviewed: bool  # whether picks were compared with analysts', or else with the arrivals of the source that fits them
    pick_cost_ms: tuple[float, float]
    scatter_ms: tuple[float, float]  # the residuals' mean size, without statics and with them
    synthetic_recall: tuple[float, float]  # on a site that is not this one
    bundle: Bundle | None  # None unless it is better
    calibration: Path | None  # likewise: a site file with statics

    def summary(self) -> str:
        """For people."""
        measure = "error on {} held-out reviewed events" if self.reviewed else "misfit on {} held-out events"
        lines = (
            f"pick {measure.format(self.held_out)}: " + "{:.2f} ms before, {:.2f} ms after".format(*self.pick_cost_ms),
            "their residuals: {:.2f} ms without statics, {:.2f} ms with them".format(*self.scatter_ms),
            "recall on a simulated site: {:.2f} before, {:.2f} after".format(*self.synthetic_recall),
        )
        return "\n".join(lines)


def _is_confident(event: Event) -> bool:
    """Whether to train on it unreviewed. With no stored confidence, it must not be flagged for review."""
    confident = "review" not in event.flags if event.confidence is None else event.confidence >= _MIN_CONFIDENCE
    return confident and not (_EXCLUDING_FLAGS | {"reviewed"}) & set(event.flags)


def _split(events: Sequence[Kept]) -> tuple[list[Kept], list[Kept]]:
    """Those that are held out and the rest, by id, so that an event mostly keeps its part from run to run."""
    shuffled = sorted(events, key=lambda event: zlib.crc32(event[0].event_id.encode()))
    count = min(len(events) // _HELD_OUT_EVERY, _MOST_HELD_OUT)
    return shuffled[:count], shuffled[count:]


def _found_again(bundle: Bundle, site: Site, events: Sequence[Kept]) -> Iterator[tuple[Event, list[Event]]]:
    context = ProcessingContext.at_site(site, site_tables(site), load_pickers(bundle, "cpu"))
    for event, path in events:
        pipeline = StreamingPipeline(context)
        yield event, pipeline.events(Recording([path]).frames())


def _error_ms(bundle: Bundle, site: Site, events: Sequence[Kept]) -> float:
    """The mean error of the picks against the analysts'. A missed pick, or one of a rejected event, costs `_MISS`."""
    miss_s = _MISS / Array.of_site(site).rate_hz
    costs = []
    for event, found in _found_again(bundle, site, events):
        for wanted in event.picks:
            apart_s = [
                abs(pick.time_ns - wanted.time_ns) / NS
                for again in found
                for pick in again.picks
                if (pick.station, pick.phase) == (wanted.station, wanted.phase)
            ]
            nearest_s = min([*apart_s, miss_s])
            costs.append(miss_s * (nearest_s < miss_s) if "rejected" in event.flags else nearest_s)
    return float(1e3 * np.mean(costs))


def _misfit_ms(bundle: Bundle, site: Site, events: Sequence[Kept]) -> float:
    """With no analyst: the mean residual over all receivers and both phases, in which a missing pick costs the most.

    A pick is made from the waveform, so it earns nothing unless one source explains it together with the others.
    """
    miss_s = 2 * AGREES / Array.of_site(site).rate_hz
    arrivals = 2 * len(site.receivers.names)
    costs = []
    for event, found in _found_again(bundle, site, events):
        same = min(found, key=lambda again: abs(again.time_ns - event.time_ns), default=None)
        residuals_s = [min(abs(pick.residual_s or 0), miss_s) for pick in same.picks] if same else []
        costs += residuals_s + [miss_s] * (arrivals - len(residuals_s))
    return float(1e3 * np.mean(costs))


def _synthetic_recall(bundle: Bundle) -> float:
    stage = make_stage(Plan(), _RECALL_EVENTS, seed=11, snr=(4, 100))
    return trial(stage, load_pickers(bundle, "cpu")).scores()["recall"] or 0.0


def _share_of(report: Report, done: float, share: float, part: float, remark: str) -> None:
    report(done + share * part, remark)


def _windows(by_people: Sequence[Kept], by_model: Sequence[Kept], events: Sequence[Kept], site: Site) -> Windows:
    """Reviewed events make up half of the labelled ones, however few they are."""
    array = Array.of_site(site)
    real = [event for event, _ in events if "rejected" not in event.flags]
    reviewed, noise = examples_of(by_people, real, array)
    confident, more_noise = examples_of(by_model, real, array)
    repeats = max(len(confident) // max(len(reviewed), 1), 1)  # so that both kinds count about alike
    examples = reviewed * repeats + confident
    if not examples:
        raise RecordError(f"no pick of site {site.settings.name} falls on the waveforms of its event")
    return LabelledWindows(examples, SyntheticWindows(site, noise=noise if more_noise is None else more_noise))


def _train(request: Request, windows: Windows, report: Report) -> Bundle:
    bundle = request.base
    for done, share, network in ((0.0, _SCANNER_SHARE, "seisformer"), (_SCANNER_SHARE, 1 - _SCANNER_SHARE, "mdnet")):
        folder = request.folder / "work" / network
        budget = request.budget.part(share)
        step = replace(request, network=network, folder=folder, budget=budget, base=bundle, gentle=True)
        bundle = train_picker(step, windows, partial(_share_of, report, done, share))
    assert bundle
    return bundle


def _offer(bundle: Bundle, folder: Path) -> Bundle:
    for name in (*bundle.manifest.sha256, MANIFEST):
        shutil.copyfile(bundle.folder / name, folder / name)
    return open_bundle(folder)


def _accepted(events: Sequence[Kept]) -> list[Event]:
    return [event for event, _ in events if "rejected" not in event.flags]


def finetune(events: Sequence[Kept], site: Site, request: Request, report: Report) -> Outcome:
    """Put a bundle and a calibration in `request.folder`, each only if it is better. Raises FracboxError."""
    assert request.base
    reviewed = [event for event in events if "reviewed" in event[0].flags]
    confident = [event for event in events if _is_confident(event[0])][-_MAX_UNREVIEWED:]
    # Analysts' picks are the better test, where there are enough of them.
    if by_analysts := len(reviewed) >= FEWEST_REVIEWED:
        held_out, reviewed = _split(reviewed)
    elif len(confident) >= FEWEST_CONFIDENT:
        held_out, confident = _split(confident)
    else:
        raise RecordError(
            f"{len(reviewed)} reviewed and {len(confident)} confident events of site {site.settings.name}"
            f" have waveforms; it takes {FEWEST_REVIEWED} reviewed or {FEWEST_CONFIDENT} confident ones to learn from"
            " some and be evaluated on the rest"
        )
    training = _accepted([*confident, *reviewed])
    tested = _accepted(held_out)
    no_statics_s = np.zeros(site.receivers.static_s.shape)
    statics_s = estimate_statics(site, training) if training and tested else no_statics_s
    without, with_them = (
        1e3 * fit_events(site, tested, its).mean_absolute_residual_s if tested else 0
        for its in (no_statics_s, statics_s)
    )
    calibration = None
    if with_them < _CLEARLY_SHARPER * without:
        calibration = save_site(with_statics(site, statics_s), request.folder / CALIBRATION)
    else:
        statics_s = no_statics_s
    labelled = []
    if confident:
        fits = fit_events(site, _accepted(confident), statics_s)
        labelled = model_labelled(confident, fits, Array.of_site(site))
    bundle = _train(request, _windows(reviewed, labelled, events, site), report)
    cost_of = partial(_error_ms if by_analysts else _misfit_ms, site=with_statics(site, statics_s), events=held_out)
    cost = (cost_of(request.base), cost_of(bundle))
    recall = (_synthetic_recall(request.base), _synthetic_recall(bundle))
    to_beat_ms = min(_CLEARLY_LOWER * cost[0], cost[0] - 1e3 * _LEAST_GAIN / Array.of_site(site).rate_hz)
    better = cost[1] < to_beat_ms and recall[1] >= recall[0] - _MOST_RECALL_LOST
    offered = _offer(bundle, request.folder) if better else None
    return Outcome(len(held_out), by_analysts, cost, (without, with_them), recall, offered, calibration)
