"""Write a simulated surface job: a site, a recording and its truth.

python -m benchmarks.surface_job FOLDER [--layout star] [--receivers 600] [--seconds 360] [--events 60] [--shots 0]

Every field of `SurfacePlan` is an option too, such as --relief-m 80 or --no-known-statics.
"""

import argparse
from dataclasses import fields
from pathlib import Path

from calibration.synthetics.surface_arrays import SurfaceJob
from calibration.synthetics.surface_files import save_job
from calibration.synthetics.surface_sites import LAYOUTS, SurfacePlan


def add_plan_options(parser: argparse.ArgumentParser) -> None:
    """One for each field of the plan."""
    for field in fields(SurfacePlan):
        option = "--" + field.name.replace("_", "-")
        if isinstance(field.default, bool):
            parser.add_argument(option, action=argparse.BooleanOptionalAction, default=field.default)
        elif isinstance(field.default, tuple):
            parser.add_argument(option, type=float, nargs=2, default=field.default)
        elif isinstance(field.default, str):
            parser.add_argument(option, choices=LAYOUTS, default=field.default)
        else:
            parser.add_argument(option, type=type(field.default), default=field.default)


def main() -> None:
    """Simulate, and write the folder."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seconds", type=float, default=360)
    parser.add_argument("--events", type=int, default=60)
    parser.add_argument("--snr-db", type=float, nargs=2, default=(-20, 15), help="the range of the events' P SNR")
    parser.add_argument("--shots", type=int, default=0, help="so many shots, in the place of the events")
    parser.add_argument("--shot-snr-db", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--site-seed", type=int, help="of the site alone, for several recordings of one site")
    add_plan_options(parser)
    arguments = parser.parse_args()
    arguments.band_hz = tuple(arguments.band_hz)

    plan = SurfacePlan(**{field.name: getattr(arguments, field.name) for field in fields(SurfacePlan)})
    job = SurfaceJob(plan, arguments.seconds, arguments.seed, arguments.site_seed)
    if arguments.shots:
        job.add_shots(arguments.shots, arguments.shot_snr_db)
    else:
        job.add_stage(arguments.events, tuple(arguments.snr_db))
    save_job(job, arguments.folder)
    print(f"{arguments.folder}: {len(job.channels)} channels, {job.seconds:g} s, {len(job.events)} sources")


if __name__ == "__main__":
    main()
