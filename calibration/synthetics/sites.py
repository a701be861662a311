"""Simulated sites with a stage's worth of events, for the demo, calibration of errors and benchmarks."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calibration.synthetics import noise
from calibration.synthetics.recordings import START_NS, Quake, Simulation
from calibration.synthetics.wavetrains import Scattering
from edge.site.settings import Sensor, Settings, Signal, Volume
from edge.site.site import Receivers, Site
from edge.site.velocity import LayeredModel, gardner_density

_SWARM_CYCLES = (12.0, 120.0)  # of the top of the band, from one event of a pair to the other


@dataclass(frozen=True)
class Plan:
    """A kind of site. Lengths scale with `distance_m`, from the receivers to the middle of the volume."""

    layout: str = "vertical"  # or deviated, two wells, surface
    levels: int = 12
    spacing_m: float = 20.0
    distance_m: float = 350.0
    rate_hz: float = 2000.0
    band_hz: tuple[float, float] = (30.0, 350.0)
    vp_m_s: float = 4200.0
    q: float = 90.0
    coda: float = 0.12
    swarm: bool = False  # whether every other event follows hard on the one before it


PLANS = {
    "one well": Plan(),
    "8 levels, 500 Hz": Plan(levels=8, spacing_m=60, distance_m=900, rate_hz=500, band_hz=(8, 110), vp_m_s=3400, q=70),
    "48 levels": Plan(levels=48, spacing_m=10, distance_m=450, coda=0.2),
    "hard rock, 4 kHz": Plan(levels=16, distance_m=300, rate_hz=4000, band_hz=(60, 900), vp_m_s=5900, q=400, coda=0.25),
    "deviated": Plan("deviated", 18, 25, 400, 1000, (20, 250)),
    "two wells": Plan("two wells", 16, 25, 380),
    "surface": Plan("surface", 16, 700, 1800, 500, (8, 100), q=150, coda=0.2),
    "swarm": Plan(levels=14, swarm=True),
    "swarm in hard rock": Plan(
        distance_m=300, rate_hz=4000, band_hz=(60, 900), vp_m_s=5900, q=400, coda=0.25, swarm=True
    ),
}


def random_plan(rng: np.random.Generator) -> Plan:
    """A kind of site that is none of `PLANS`."""
    layout, top_hz = (
        str(rng.choice(["vertical", "vertical", "deviated", "two wells", "surface"])),
        float(rng.choice([120, 200, 350, 600])),
    )
    scale, surface = 350 / top_hz, layout == "surface"
    spacing, distance = (
        (rng.uniform(120, 300), rng.uniform(400, 800)) if surface else (rng.uniform(10, 30), rng.uniform(220, 600))
    )
    rate_hz = 250.0 * np.ceil(top_hz * rng.uniform(3, 8) / 250)
    rock = rng.uniform(3300, 5800), noise.log_uniform(rng, 50, 400), noise.log_uniform(rng, 0.06, 0.3)
    return Plan(
        layout, int(rng.integers(8, 20)), spacing * scale, distance * scale, rate_hz, (top_hz / 12, top_hz), *rock
    )


def as_surveyed(site: Site, seed: int = 0) -> Site:
    """The site with its tools' azimuths known to a degree, as after calibration."""
    errors = np.random.default_rng([seed, 2]).normal(0, 1, len(site.receivers.names))
    return replace(site, receivers=replace(site.receivers, azimuth_deg=site.receivers.azimuth_deg + errors))


def _positions(plan: Plan, depth_m: float, rng: np.random.Generator) -> np.ndarray:
    if plan.layout == "surface":
        side = int(np.ceil(np.sqrt(plan.levels)))
        grid = (np.indices((side, side)).reshape(2, -1).T[: plan.levels] - (side - 1) / 2) * plan.spacing_m
        return np.column_stack(
            [grid + rng.normal(0, plan.spacing_m / 6, grid.shape) + [plan.distance_m, 0], np.zeros(plan.levels)]
        )
    count = plan.levels // 2 if plan.layout == "two wells" else plan.levels
    tilt = np.radians(np.linspace(15, 70, count)) if plan.layout == "deviated" else np.zeros(count)
    well = np.cumsum(np.column_stack([0 * tilt, np.sin(tilt), np.cos(tilt)]), axis=0) * plan.spacing_m
    well += [0, -well[:, 1].mean(), depth_m - 0.1 * plan.distance_m - well[-1, 2]]
    return np.vstack([well, well + np.array([1.1, 1.0, 0.1]) * plan.distance_m]) if plan.layout == "two wells" else well


def make_site(plan: Plan, seed: int = 0) -> Site:
    """A site that exists only in memory."""
    rng, reach = np.random.default_rng(seed), plan.distance_m
    depth = reach if plan.layout == "surface" else 1500 + reach
    position = _positions(plan, depth, rng).round(1)
    tops = np.append(0.0, depth + reach * (np.array([-0.6, -0.35, -0.12, 0.2]) + rng.uniform(-0.05, 0.05, 4))).round()
    vp = (plan.vp_m_s * (np.linspace(0.9, 1.06, 5) + rng.normal(0, 0.02, 5))).round(-1)
    speed = np.stack([vp, (vp / (rng.uniform(1.6, 1.9) + rng.normal(0, 0.02, 5))).round(-1)])
    model = LayeredModel(
        tops, speed, gardner_density(vp).round(), np.outer([1.4, 1], np.full(5, plan.q)), np.zeros((3, 5))
    )
    names = tuple(f"R{i + 1:02d}" for i in range(len(position)))
    receivers = replace(Receivers.upright(names, position), azimuth_deg=rng.uniform(0, 360, len(names)).round(1))
    volume = Volume(
        east_m=(0.3 * reach, 1.7 * reach),
        north_m=(-0.8 * reach, 0.8 * reach),
        depth_m=(depth - 0.4 * reach, depth + 0.4 * reach),
    )
    sensor = Sensor(counts_per_m_s=1e10, natural_frequency_hz=plan.band_hz[0] / 2)
    settings = Settings(
        name="simulated",
        receivers="receivers.csv",
        velocity="velocity.csv",
        volume=volume,
        signal=Signal(band_hz=plan.band_hz),
        sensor=sensor,
    )
    return Site(Path("site.toml"), settings, receivers, model)


def make_stage(
    plan: Plan,
    events: int,
    seed: int = 0,
    snr: tuple[float, float] = (2.0, 200.0),
    site: Site | None = None,
    gap: float = 1.0,
    start_ns: int = START_NS,
) -> Simulation:
    """Events along three fractures, most of them small, with a decoy after every fifth. `gap` spaces them out."""
    site, rng = site or make_site(plan, seed), np.random.default_rng([seed, 1])
    low, high = site.volume_m
    apart_s = gap * (260 / plan.band_hz[1] + (0.8 if plan.layout == "surface" else 0))
    ground = Scattering(plan.coda, 14 / plan.band_hz[1], 2, 2.5 * plan.coda, 0.0, 0.05)
    simulation = Simulation(site, plan.rate_hz, (events + 3) * apart_s, seed, ground, start_ns=start_ns)
    centres = rng.uniform(low + 0.3 * (high - low), high - 0.3 * (high - low), (3, 3))
    strike = rng.uniform(0, np.pi)
    extent = np.array(
        [[np.sin(strike), np.cos(strike), 0], [0.1 * np.cos(strike), -0.1 * np.sin(strike), 0], [0, 0, 0.35]]
    )
    time_s = 0.0
    for i in range(events):
        position = centres[3 * i // events] + plan.distance_m * 0.3 * rng.uniform(-1, 1, 3) @ extent
        loudness = snr[0] * (snr[1] / snr[0]) ** rng.random() ** 1.3
        if plan.swarm and i % 2:
            time_s += noise.log_uniform(rng, *_SWARM_CYCLES) / plan.band_hz[1]
        else:
            time_s = (i + 1.2 + rng.uniform(-0.3, 0.3)) * apart_s
        simulation.add(Quake(time_s, position, loudness))
        if i % 5 == 4:
            simulation.add_decoy(
                (i + 1.9) * apart_s, noise.DECOYS[i // 5 % len(noise.DECOYS)], noise.log_uniform(rng, 5, 100)
            )
    return simulation
