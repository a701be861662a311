"""The classifier's candidates as a table in half precision, which is that of the thresholds in its trees."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from edge.inference.bundle import read_arrays
from edge.inference.feature_names import current_name, stored_name
from export.classifier.candidates import LabelledCandidate
from export.classifier.sites import SiteCandidates

_LARGEST = float(np.finfo(np.float16).max)
_NOT_LOCATED = -1  # in the column `misplaced`


def write_sites(path: Path, sites: Mapping[int, SiteCandidates]) -> None:
    """Each measure has its own row, since like numbers side by side compress well."""
    cases = [case for site in sites.values() for case in site["candidates"]]
    names = sorted({name for case in cases for name in case["features"]})
    values = np.array([[case["features"].get(name, np.nan) for case in cases] for name in names])
    np.savez(
        path,
        number=np.array(list(sites), int),
        version=np.array([site["version"] for site in sites.values()], str),
        seconds=np.array([site["seconds"] for site in sites.values()]),
        count=np.array([len(site["candidates"]) for site in sites.values()], int),
        scene=np.array([case["scene"] for case in cases], int),
        real=np.array([case["real"] for case in cases], bool),
        misplaced=np.array([_NOT_LOCATED if case["misplaced"] is None else case["misplaced"] for case in cases], "i1"),
        has_new_wave=np.array([case.get("has_new_wave", True) for case in cases], bool),
        names=np.array([stored_name(name) for name in names], str),
        values=values.reshape(len(names), len(cases)).clip(-_LARGEST, _LARGEST).astype(np.float16),
    )


def read_sites(path: Path) -> dict[int, SiteCandidates]:
    """By their number; none if there is no file. A measure that a candidate lacked is NaN."""
    if not path.exists():
        return {}
    table = read_arrays(path)
    names = [current_name(name) for name in table["names"].tolist()]
    has_new_wave = table.get("has_new_wave", np.ones_like(table["real"]))  # an older file has no screening features
    by_case = (table["scene"], table["values"].T, table["real"], table["misplaced"], has_new_wave)
    cases = (
        LabelledCandidate(
            scene=scene,
            features=dict(zip(names, values, strict=True)),
            real=real,
            misplaced=None if misplaced == _NOT_LOCATED else bool(misplaced),
            has_new_wave=is_new,
        )
        for scene, values, real, misplaced, is_new in zip(*(column.tolist() for column in by_case), strict=True)
    )
    by_site = (table[column].tolist() for column in ("number", "version", "seconds", "count"))
    return {
        number: SiteCandidates(version=version, seconds=seconds, candidates=[next(cases) for _ in range(count)])
        for number, version, seconds, count in zip(*by_site, strict=True)
    }
