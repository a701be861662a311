"""A plain diffraction stack in numpy, as the baseline of the stack's speed (Anikiev et al. 2014).

python -m benchmarks.stack.plain SITE RECORD OUT [--nodes N]

It band-passes the verticals, fits a tensor to the P amplitudes at every node and sample, and polishes each peak by a
simplex search. It gives positions only.
"""

import argparse
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, optimize, signal

from calibration.sitefile.load import load_site
from calibration.traveltimes.cache import site_tables
from edge.catalogue.csv_files import write_catalogue
from edge.catalogue.records import Event, id_at
from edge.numerics import MAD_TO_SIGMA
from edge.processing.detection.stack.radiation import orthonormal, trace_p
from edge.site.boxes import lattice
from edge.site.site import Site
from edge.site.tables import Tables
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS

PIECE = 512  # samples that are stacked at once, so that a node's traces stay in the cache
THRESHOLD = 2.6  # times the median of the best node's energy
SEPARATION_S = 1.2  # between events


def read_verticals(site: Site, recording: Recording) -> tuple[np.ndarray, float]:
    """The band-passed traces (receivers, samples) in units of their noise, and their rate."""
    rate_hz = max(recording.rates_hz.values())
    row_of = {name: row for row, name in enumerate(site.receivers.names)}
    traces = np.zeros((len(row_of), round((recording.end_ns - recording.start_ns) / NS * rate_hz)), np.float32)
    for frame in recording.frames():
        if frame.channel.code.endswith("Z"):
            first = round((frame.start_ns - recording.start_ns) / NS * rate_hz)
            traces[row_of[frame.channel.station], first : first + len(frame.samples)] = frame.samples
    sections = signal.butter(4, site.settings.signal.band_hz, "band", fs=rate_hz, output="sos")
    traces = signal.sosfiltfilt(sections, traces).astype(np.float32)
    return traces / (MAD_TO_SIGMA * np.median(np.abs(traces), axis=1, keepdims=True)), rate_hz


def scan(traces: np.ndarray, delays: np.ndarray, bases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best node's energy at each origin time, and that node."""
    count = (traces.shape[1] - delays.max()) // PIECE * PIECE
    windows = sliding_window_view(traces, PIECE, axis=1)
    rows = np.arange(len(traces))
    best = np.empty(count, np.float32)
    best_node = np.empty(count, int)
    for first in range(0, count, PIECE):
        projected = [basis @ windows[rows, first + delay] for basis, delay in zip(bases, delays, strict=True)]
        energy = np.square(projected).sum(axis=1)
        best[first : first + PIECE] = energy.max(axis=0)
        best_node[first : first + PIECE] = energy.argmax(axis=0)
    return best, best_node


def polish(
    traces: np.ndarray, rate_hz: float, tables: Tables, node_m: np.ndarray, origin: int, cell_m: float
) -> np.ndarray:
    """The position and the origin sample (4,) with the most energy near a node."""
    rays = trace_p(tables, node_m[None])
    basis = orthonormal(rays.amplitude[0])
    rows = np.arange(len(traces))

    def arrivals(trial: np.ndarray) -> tuple[np.ndarray, float]:
        travel = tables.times(trial[None, :3])[0, 0] * rate_hz
        return travel, trial[3] - travel.mean()

    def loss(trial: np.ndarray) -> float:
        travel, start = arrivals(trial)
        return -float(np.square(ndimage.map_coordinates(traces, [rows, start + travel], order=1) @ basis).sum())

    first = np.append(node_m, origin + rays.time_s.mean() * rate_hz)
    simplex = first + np.vstack([np.zeros(4), np.diag([cell_m / 2] * 3 + [1.0])])
    found = optimize.minimize(loss, first, method="Nelder-Mead", options={"initial_simplex": simplex, "xatol": 0.5}).x
    return np.append(found[:3], arrivals(found)[1])


def main() -> None:
    """Write the catalogue."""
    parser = argparse.ArgumentParser()
    for name in "site", "record", "out":
        parser.add_argument(name, type=Path)
    parser.add_argument("--nodes", type=int, default=672, help="roughly")
    arguments = parser.parse_args()
    site = load_site(arguments.site)
    tables = site_tables(site)
    recording = Recording([arguments.record])
    traces, rate_hz = read_verticals(site, recording)
    spacing_m = float(np.ptp(site.volume_m, axis=0).prod() / arguments.nodes) ** (1 / 3)
    nodes_m, _ = lattice(site.volume_m, 1.1 * spacing_m)
    rays = trace_p(tables, nodes_m)
    bases = np.ascontiguousarray(orthonormal(rays.amplitude).swapaxes(1, 2), np.float32)
    energy, node = scan(traces, np.rint(rays.time_s * rate_hz).astype(int), bases)

    events = []
    peaks, _ = signal.find_peaks(energy, THRESHOLD * np.median(energy), distance=SEPARATION_S * rate_hz)
    for peak in peaks:
        *position_m, origin = polish(traces, rate_hz, tables, nodes_m[node[peak]], peak, spacing_m).tolist()
        time_ns = recording.start_ns + round(origin / rate_hz * 1e6) * 1000
        events.append(Event(id_at(time_ns), time_ns, (), (), "", position_m=(*position_m,)))  # type: ignore[arg-type]
    write_catalogue(arguments.out, events)
    print(f"{len(nodes_m)} nodes, {len(events)} events")


if __name__ == "__main__":
    main()
