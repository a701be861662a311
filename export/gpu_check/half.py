"""The default networks with every weight and activation in half precision, against single precision on the CPU."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from calibration.synthetics.sites import Plan, make_stage
from edge.catalogue.records import Event, Pick
from edge.inference.backend import Graph, OnnxGraph
from edge.inference.bundle import MEMBERS, SCANNER, Bundle, open_bundle
from edge.inference.pickers import load_pickers
from export.bundling.graphs import Deployed
from export.gpu_check.outcome import Figures, verified
from export.training.machine import device_name, training_device
from export.training.pickers import stored_picker
from firmware_bridge.frames import NS
from reporting.scoring import Comparison
from reporting.trials import trial

_TOLERANCE = 0.06  # in probability; what the box allows TensorRT
_SNR = (20, 3e4)  # the events' range, as in `selftest`
_GAP = 2.0  # on the usual time between events, so that none lies in a far stronger one's coda
_PASSES = 4  # fixed, so that both runs use the same masks
_LEAST_SHARED = 0.99  # of the picks; one at its threshold may be made in only one run


class HalfGraph(Graph):
    """One of a bundle's pickers, run by PyTorch as its FP16 graph is by TensorRT."""

    def __init__(self, bundle: Bundle, name: str, device: torch.device) -> None:
        self._device = device
        self._deployed = Deployed(stored_picker(bundle, name).network).to(device, torch.float16)

    def run(self, inputs: dict[str, np.ndarray]) -> np.ndarray:
        halves = [torch.from_numpy(inputs[name].astype(np.float16)).to(self._device) for name in self._deployed.inputs]
        with torch.no_grad():
            return self._deployed(*halves)[0].float().cpu().numpy()


def known_output_error(graph: Graph, bundle: Bundle, name: str) -> float:
    """The largest difference between what `graph` gives for a network's known input, and its known output."""
    arrays = bundle.arrays(name)
    inputs = {key.removeprefix("in."): value for key, value in arrays.items() if key.startswith("in.")}
    return float(np.abs(graph.run(inputs) - arrays["out.probability"]).max())


def _picks(events: Sequence[Event]) -> dict[tuple[int, str, str], Pick]:
    return {(number, pick.station, pick.phase): pick for number, event in enumerate(events) for pick in event.picks}


def check_half(events: int) -> Figures:
    """On the bundle's known inputs, and on a simulated stage of so many `events`."""
    bundle = open_bundle()
    device = training_device()
    names = (SCANNER, *MEMBERS)
    halves = [HalfGraph(bundle, name, device) for name in names]
    singles = [OnnxGraph(bundle.folder / bundle.network(name).graph, "cpu") for name in names]
    errors = {name: known_output_error(graph, bundle, name) for name, graph in zip(names, halves, strict=True)}

    stage = make_stage(Plan(), events, snr=_SNR, gap=_GAP)
    pickers = load_pickers(bundle, "cpu")
    single, half = (
        trial(stage, replace(pickers, scanner=scanner, members=tuple(members)), passes=_PASSES).found
        for scanner, *members in (singles, halves)
    )
    pairs = Comparison(single, half).pairs
    in_single, in_half = (_picks([pair[side] for pair in pairs]) for side in (0, 1))
    apart = {
        key: abs(in_half[key].time_ns - pick.time_ns) / NS * stage.rate_hz
        for key, pick in in_single.items()
        if key in in_half
    }
    moved = [
        {
            "shift_samples": round(shift, 2),
            "stated_error_samples": round((in_single[key].sigma_s or 0) * stage.rate_hz, 2),
            "snr_db": round(in_single[key].snr_db or 0, 1),
        }
        for key, shift in apart.items()
        if shift > 1
    ]
    all_picks = len(in_single.keys() | in_half.keys())
    figures = {
        "device": device_name(device),
        "known_output_error": {name: round(error, 5) for name, error in errors.items()},
        "events": {"simulated": events, "single": len(single), "half": len(half), "both": len(pairs)},
        "picks": {"single": len(in_single), "half": len(in_half), "both": len(apart)},
        "largest_shift_samples": round(max(apart.values()), 3) if apart else None,
        "picks_beyond_one_sample": moved,
    }
    conditions = {
        "the networks give the bundle's known outputs": all(error < _TOLERANCE for error in errors.values()),
        "they find the same events": len(pairs) == len(single) == len(half) > 0,
        "they pick the same arrivals": len(apart) >= _LEAST_SHARED * all_picks,
        "every pick is within one sample": not moved,
    }
    return verified(figures, conditions)
