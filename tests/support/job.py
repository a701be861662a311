"""A made-up job as another program and a service company would hand it over."""

import csv
from datetime import datetime, timedelta

import numpy as np

START = datetime(2026, 3, 4, 6)
NASTY = '<img src=x onerror="throw 1">'
AZIMUTH_DEG, HALF_LENGTH_M = 70.0, 150.0


def write(path, *rows):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    return path


def pump_rows(start, minutes=60, stamp="%m/%d/%Y %H:%M:%S"):
    """Ten minutes of waiting, and then 50 bpm at 8000 psi."""
    for second in range(0, 60 * minutes, 10):
        on = second >= 600
        yield [(start + timedelta(seconds=second)).strftime(stamp), 8000 * on, 50 * on, 1.5 * on]


PUMP_HEADER = ["Time", "Treating Pressure (psi)", "Slurry Rate (bpm)", "Proppant Conc (ppa)"]


def write_job(folder, each=150):
    """Two stages, three hours apart, on a lateral that runs north at 2000 m. Gives the command's options."""
    rng, rows = np.random.default_rng(0), []
    for stage, north_m in enumerate((800, 700)):
        for second in np.sort(rng.uniform(700, 4000, each)):
            along_m, turn = rng.uniform(-HALF_LENGTH_M, HALF_LENGTH_M), np.radians(AZIMUTH_DEG)
            place = along_m * np.array([np.sin(turn), np.cos(turn), 0]) + rng.normal((0, north_m, 2000), (3, 3, 20))
            time = START + timedelta(hours=3 * stage, seconds=second)
            size, sure = -2 + rng.exponential(0.3), rng.uniform(0.6, 1)
            rows.append(
                [f"e{len(rows)}", f"{time.isoformat()}Z", *place.round(1), 4, 5, 6, round(size, 2), round(sure, 2), ""]
            )
    rows[3][2:5], rows[3][8], rows[3][-1] = (4000, 0, 3000), 1.25, "edge"
    rows[5][0] = NASTY
    header = "event_id time east_m north_m depth_m sigma_east_m sigma_north_m sigma_depth_m mw confidence flags"
    write(folder / "events.csv", header.split(), *rows)
    landing_m = 1700 + 150 * np.pi
    write(folder / "1H.csv", ["md", "inc", "azi"], [0, 0, 0], [1700, 0, 0], [landing_m, 90, 0], [3000, 90, 0])
    perforations = (
        [stage, landing_m + north_m - 300 + step] for stage, north_m in ((1, 800), (2, 700)) for step in (-10, 10)
    )
    write(folder / "perforations.csv", ["stage", "md_m"], *perforations)
    pumps = [
        write(folder / f"Stage {i + 1}.csv", PUMP_HEADER, *pump_rows(START + timedelta(hours=3 * i))) for i in range(2)
    ]
    return ["--well", folder / "1H.csv", "--perforations", folder / "perforations.csv", "--pumps", *pumps]
