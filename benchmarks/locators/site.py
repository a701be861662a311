"""The three locators beside the grid search, on a recording with a known catalogue.

python -m benchmarks.locators.site SITE RECORD TRUTH BUNDLE    # BUNDLE holds the locators, trained for SITE
"""

import sys
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np

from edge.catalogue.arrays import position
from edge.processing.location.locator import Locator
from edge.processing.location.neural.locators import WaveformLocator
from fracbox.jobs import locating_job
from reporting.exchange.reading import read_catalogue
from reporting.scoring import Comparison


def main(site: Path, record: Path, truth: Path, bundle: Path) -> None:
    """Print one table. A network's time includes cutting and preparing its window."""
    spent: dict[str, list[float]] = {}

    def timed(owner: type, method: str) -> object:
        original = getattr(owner, method)

        def wrapper(self: object, *arguments: object) -> object:
            began = time.perf_counter()
            result = original(self, *arguments)
            spent.setdefault(getattr(self, "name", "grid"), []).append(time.perf_counter() - began)
            return result

        return patch.object(owner, method, wrapper)

    with timed(Locator, "locate"), timed(WaveformLocator, "locate"):
        events = list(locating_job(site, [record], bundle, "cpu").events())
    pairs = Comparison(read_catalogue(truth), events).pairs
    print("| Locator | Clear (m) | Weak (m) | Time (ms) |\n|---|---|---|---|")
    for index, name in enumerate(one.locator for one in events[0].estimates):
        errors = [
            [
                np.linalg.norm(position(event.estimates[index]) - position(true))
                for true, event in pairs
                if true.annotations.grade == grade
            ]
            for grade in ("clear", "weak")
        ]
        cells = " | ".join(f"{np.median(its):.0f}, {np.quantile(its, 0.9):.0f}" for its in errors)
        print(f"| {name} | {cells} | {1e3 * np.mean(spent[name]):.1f} |")
    print(f"{sum('disputed' in event.flags for event in events)} of {len(events)} events are disputed")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:5]))
