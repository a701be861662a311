"""QuakeMigrate's detect stage alone, at 20 m nodes and 500 Hz. It runs in its own environment, with numpy 1.

python quakemigrate_detect.py SITE RECORD SECONDS    # prints times real time
"""

import sys
import tempfile
import time
from pathlib import Path

import obspy
import pandas as pd
import tomllib
from pyproj import Proj
from quakemigrate import QuakeScan
from quakemigrate.io import Archive
from quakemigrate.lut import compute_traveltimes
from quakemigrate.signal.onsets import STALTAOnset


def main(path: Path, record: str, seconds: float) -> None:
    """The velocities are uniform, which costs the scan the same."""
    site = tomllib.loads(path.read_text())
    receivers, layers = (pd.read_csv(path.parent / site[name]) for name in ("receivers", "velocity"))
    grid = Proj(proj="tmerc", lon_0=0, lat_0=0, units="km", ellps="WGS84")
    globe = Proj(proj="longlat", ellps="WGS84")
    longitude = receivers.east_m / 111_319.5
    latitude = receivers.north_m / 110_574.3
    stations = pd.DataFrame(
        {"Name": receivers.station, "Longitude": longitude, "Latitude": latitude, "Elevation": receivers.depth_m / 1e3}
    )
    corners = [
        [e / 111_319.5, n / 110_574.3, d / 1e3]
        for e, n, d in zip(*(site["volume"][f"{a}_m"] for a in ("east", "north", "depth")), strict=True)
    ]
    spec = obspy.core.AttribDict(
        ll_corner=corners[0], ur_corner=corners[1], node_spacing=[0.02] * 3, grid_proj=grid, coord_proj=globe
    )
    with tempfile.TemporaryDirectory() as folder:
        stream = obspy.read(record).merge(fill_value="interpolate")
        for trace in stream:
            trace.write(f"{folder}/{trace.stats.station}.{trace.stats.channel}", "MSEED")
        lut = compute_traveltimes(
            spec, stations, "homogeneous", vp=layers.vp_m_s.mean() / 1e3, vs=layers.vs_m_s.mean() / 1e3
        )
        onset = STALTAOnset(position="classic", sampling_rate=500)
        onset.bandpass_filters = {phase: [site["signal"]["band_hz"][0], 240, 4] for phase in "PS"}
        onset.sta_lta_windows = {phase: [0.01, 0.25] for phase in "PS"}
        onset.all_channels = False
        scan = QuakeScan(
            Archive(folder, stations, format="{station}.*"),
            lut,
            onset,
            f"{folder}/runs",
            "detect",
            log=False,
            threads=2,
            timestep=4.0,
        )
        start = stream[0].stats.starttime + 14
        began = time.perf_counter()
        scan.detect(str(start), str(start + seconds))
        print(f"\n{seconds / (time.perf_counter() - began):.2f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], float(sys.argv[3]))
