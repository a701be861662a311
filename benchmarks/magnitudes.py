"""The largest event of a recording, sized by fracbox, by SourceSpec and with ObsPy.

python -m benchmarks.magnitudes SITE RECORD SOURCE_SPEC

The site's `receivers` must be StationXML. SOURCE_SPEC is that program, in an environment of its own, since version
1.8 needs `six 'numpy<2' 'scipy<1.14' 'matplotlib<3.9'`. All three use fracbox's origin and picks, and the site's rock.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import obspy
import yaml

import fracbox
from calibration.sitefile.load import load_site
from edge.catalogue.arrays import position
from edge.catalogue.records import Event
from edge.catalogue.rounding import rounded
from edge.site.site import Site
from reporting.exchange.quakeml import quakeml

_NATURAL = 2 * np.pi / 0.8
_DAMPING = 0.7
WOOD_ANDERSON = {
    "poles": list(np.roots([1, 2 * _DAMPING * _NATURAL, _NATURAL**2])),
    "zeros": [0j],
    "gain": 1.0,
    "sensitivity": 2080,
}
_AFTER_S = 10.0


def obspy_ml(site: Site, event: Event, record: Path) -> float:
    """Hutton and Boore's formula on the horizontals: the mean of each station's, and the median over stations."""
    inventory = obspy.read_inventory(str(site.path.parent / site.settings.receivers))
    each = []
    stream = obspy.read(str(record)).merge()
    for name, place_m in zip(site.receivers.names, site.receivers.position_m, strict=True):
        times = [obspy.UTCDateTime(ns=pick.time_ns) for pick in event.picks if pick.station == name]
        peaks_mm = []
        for trace in stream.select(station=name, component="[NE12]") if times else ():
            trace.detrend().remove_response(inventory, "VEL", pre_filt=(0.2, 0.4, 40, 48), water_level=None)
            trace.simulate(paz_simulate=WOOD_ANDERSON)
            peaks_mm.append(1e3 * np.abs(trace.slice(min(times), max(times) + _AFTER_S).data).max())
        if peaks_mm:
            km = np.linalg.norm(place_m - position(event)) / 1e3
            each.append(np.log10(peaks_mm).mean() + 1.11 * np.log10(km / 100) + 0.00189 * (km - 100) + 3)
    return float(np.median(each))


def sourcespec_mw(site: Site, event: Event, record: Path, program: Path) -> float:
    """With its default settings, but for the rock."""
    layer = site.model.layer_at(position(event)[2])
    vp, vs = site.model.speed_m_s[:, layer] / 1e3
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "event.xml").write_text("".join(quakeml([event], site.settings.anchor)))
        rock = f"vp_source = {vp},\nvs_source = {vs},\nrho_source = {site.model.density_kg_m3[layer]},\n"
        stations = (site.path.parent / site.settings.receivers).resolve()
        (folder / "source_spec.conf").write_text(
            f"{rock}vp_tt = {vp}\nvs_tt = {vs}\nstation_metadata = {stations}\nplot_save = False\n"
        )
        arguments = ["-c", "source_spec.conf", "-t", str(record.resolve()), "-q", "event.xml", "-o", "out"]
        done = subprocess.run([program.absolute(), *arguments], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(f"SourceSpec failed:\n{done.stdout}{done.stderr}")
        results = yaml.safe_load(next(folder.glob("out/*/*.ssp.yaml")).read_text())
    return float(results["summary_spectral_parameters"]["Mw"]["weighted_mean"]["value"])


def main(site_path: Path, record: Path, sourcespec: Path) -> None:
    """Print the three."""
    event = max(map(rounded, fracbox.process(site_path, record)), key=lambda event: event.mw or -9)
    site = load_site(site_path)
    print(f"fracbox: Mw {event.mw} +/- {event.size.sigma_mw}, ML {event.size.ml}, at {position(event).round()}")
    print(f"ObsPy: ML {obspy_ml(site, event, record):.2f}")
    print(f"SourceSpec: Mw {sourcespec_mw(site, event, record, sourcespec):.2f}")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
