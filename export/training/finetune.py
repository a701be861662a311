"""Learning from a site's reviewed and sure events, and judging whether that helped."""

import shutil
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from calibration.synthetics.sites import Plan, make_stage
from calibration.synthetics.trials import trial
from calibration.traveltimes.cache import site_tables
from edge.inference.bundle import MANIFEST, Bundle, open_bundle
from edge.inference.pickers import load_pickers
from edge.pipeline import Pipeline
from edge.rows import Row
from edge.site.array import Array
from edge.site.site import Site
from edge.stages.conditioning.excerpt import condition
from export.training.labelled import Example, LabelledWindows, make_example
from export.training.pickers import train_picker
from export.training.request import Request
from export.training.windows import SyntheticWindows
from firmware_bridge.errors import RecordError
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS, from_iso

Kept = tuple[Row, Path]  # an event's newest version, and its waveforms
FEWEST_REVIEWED = 8
_DOUBTFUL = {"edge", "review", "shed", "single_phase", "unconstrained"}
_MISS = 10.0  # network samples: what a missing pick costs, and the most that any can
_QUIET = 256  # network samples of noise taken from ahead of each event
_MOST_SURE = 500


@dataclass(frozen=True)
class Outcome:
    """Each pair is the current bundle's figure and the new one's."""

    held_out: int
    pick_cost_ms: tuple[float, float]  # on the held-out reviewed events
    synthetic_recall: tuple[float, float]  # on a site that is not this one
    bundle: Bundle | None  # None unless it is better

    def summary(self) -> str:
        """For people."""
        cost, recall = self.pick_cost_ms, self.synthetic_recall
        return (
            f"pick error on {self.held_out} held-out reviewed events: {cost[0]:.2f} ms before, {cost[1]:.2f} ms after\n"
            f"recall on a simulated site: {recall[0]:.2f} before, {recall[1]:.2f} after"
        )


def _examples(
    events: Sequence[Kept], everything: Sequence[Kept], array: Array
) -> tuple[list[Example], np.ndarray | None]:
    """Training examples, and the site's noise from ahead of their first arrivals."""
    real = [row for row, _ in everything if "rejected" not in row["flags"]]
    times, examples, quiet = np.array([from_iso(row["time"]) for row in real]), [], []
    for row, path in events:
        start_ns, end_ns = array.span_ns(row["picks"])
        near = [real[i]["picks"] for i in np.flatnonzero((times > start_ns) & (times < end_ns)) if real[i] is not row]
        example = make_example(
            condition(list(Recording([path]).frames()), array), array.receivers.names, [row["picks"], *near]
        )
        if example and not (near and "rejected" in row["flags"]):
            examples.append(replace(example, real="rejected" not in row["flags"]))
            ahead = example.traces[..., 32 : 32 + _QUIET].astype(np.float32)
            if (
                np.nanmin(example.onsets[0]) > _QUIET + 48
                and len(ahead) == len(array.receivers.names)
                and np.abs(ahead).max() < 8
            ):
                quiet.append(ahead)
    return examples, np.concatenate(quiet, axis=-1) if len(quiet) >= 4 else None


def _pick_cost_ms(bundle: Bundle, site: Site, events: Sequence[Kept]) -> float:
    """The mean error of the picks against the analysts'. A missed pick, or one of a rejected event, costs `_MISS`."""
    pipeline, costs = Pipeline.at_site(site, site_tables(site), load_pickers(bundle, "cpu")), []
    miss_s = _MISS / pipeline.array.rate_hz
    for row, path in events:
        fresh = Pipeline.at_site(site, site_tables(site), pipeline.pickers)
        found = [pick for event in (*fresh.feed(Recording([path]).frames()), *fresh.finish()) for pick in event.picks]
        for wanted in row["picks"]:
            apart = [
                abs(p.time_ns - from_iso(wanted["time"])) / NS
                for p in found
                if (p.station, p.phase) == (wanted["station"], wanted["phase"])
            ]
            nearest = min([*apart, miss_s])
            costs.append(miss_s * (nearest < miss_s) if "rejected" in row["flags"] else nearest)
    return float(1e3 * np.mean(costs))


def _synthetic_recall(bundle: Bundle) -> float:
    return trial(make_stage(Plan(), 30, seed=11, snr=(4, 100)), load_pickers(bundle, "cpu")).scores()["recall"] or 0.0


def _share_of(report: Callable[[float, str], None], done: float, share: float, part: float, remark: str) -> None:
    report(done + share * part, remark)


def finetune(events: Sequence[Kept], site: Site, request: Request, report: Callable[[float, str], None]) -> Outcome:
    """Train in `request.folder/work`, and put a bundle in the folder only if it is better. Raises FracboxError."""
    assert request.base
    reviewed = sorted(
        (e for e in events if "reviewed" in e[0]["flags"]), key=lambda e: zlib.crc32(e[0]["event_id"].encode())
    )
    if len(reviewed) < FEWEST_REVIEWED:
        raise RecordError(
            f"{len(reviewed)} reviewed events of site {site.settings.name} have waveforms; it takes {FEWEST_REVIEWED}"
            " to learn from some and be judged on the rest"
        )
    # Sure events were picked by the current bundle, so they can teach but cannot judge it.
    held_out, taught = reviewed[: len(reviewed) // 4], reviewed[len(reviewed) // 4 :]
    sure = [e for e in events if not (_DOUBTFUL | {"reviewed"}) & set(e[0]["flags"])][-_MOST_SURE:]
    array = Array.of_site(site)
    (by_people, _), (by_model, noise) = _examples(taught, events, array), _examples([*sure, *taught], events, array)
    windows, bundle = (
        LabelledWindows(
            by_people * (len(by_model) // max(len(by_people), 1)) + by_model, SyntheticWindows(site, noise=noise)
        ),
        request.base,
    )
    for done, share, network in ((0.0, 0.3, "seisformer"), (0.3, 0.7, "mdnet")):
        step = replace(
            request,
            network=network,
            folder=request.folder / "work" / network,
            minutes=share * request.minutes,
            base=bundle,
            gentle=True,
        )
        bundle = train_picker(step, windows, partial(_share_of, report, done, share))
    cost = _pick_cost_ms(request.base, site, held_out), _pick_cost_ms(bundle, site, held_out)
    recall = _synthetic_recall(request.base), _synthetic_recall(bundle)
    if not (cost[1] < 0.98 * cost[0] and recall[1] >= recall[0] - 0.07):
        return Outcome(len(held_out), cost, recall, None)
    for name in (*bundle.manifest.sha256, MANIFEST):
        shutil.copyfile(bundle.folder / name, request.folder / name)
    return Outcome(len(held_out), cost, recall, open_bundle(request.folder))
