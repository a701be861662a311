"""Simulated sites with a stage's worth of events, for the demo, calibration of errors and benchmarks."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calibration.synthetics.decoys import DECOYS
from calibration.synthetics.draws import LogUniform, Uniform
from calibration.synthetics.random_sites import TOP_HZ
from calibration.synthetics.recordings import COUNTS_PER_M_S, START_NS, Quake, Simulation
from calibration.synthetics.wavetrains import Scattering, simple_scattering
from edge.site.settings import Sensor, Settings, Signal, Volume
from edge.site.site import Receivers, Site
from edge.site.velocity import LayeredModel, gardner_density

# Random plans. Lengths are for a band up to TOP_HZ.
_LAYOUTS = ("vertical", "vertical", "deviated", "two wells", "surface")
_TOPS_HZ = (120, 200, 350, 600)  # upper corners of the band
_SURFACE_SPACING_M = Uniform(120, 300)
_SURFACE_DISTANCE_M = Uniform(400, 800)
_WELL_SPACING_M = Uniform(10, 30)
_WELL_DISTANCE_M = Uniform(220, 600)
_OVERSAMPLING = Uniform(3, 8)  # the sample rate, over the band's upper corner
_RATE_STEP_HZ = 250.0  # the rate is rounded up to a multiple of it
_VP_M_S = Uniform(3300, 5800)
_Q = LogUniform(50, 400)
_CODA = LogUniform(0.06, 0.3)  # its level, over the direct wave's
_LEVELS = (8, 20)  # receivers, from the first up to, but not including, the second
_BAND_RATIO = 12  # of the band's two corners

# A site. Lengths with no unit are over the plan's `distance_m`.
_OVERBURDEN_M = 1500
_STRING_ABOVE = 0.1  # the deepest tool, above the middle of the volume
_DEVIATION_DEG = (15, 70)  # at the first tool and at the last
_SECOND_WELL = (1.1, 1.0, 0.1)  # from the first
_TOPS = (-0.6, -0.35, -0.12, 0.2)  # of the layers, below the middle of the volume
_TOP_SHIFT = Uniform(-0.05, 0.05)  # of each of those
_VP_SHARES = (0.9, 1.06)  # of the plan's Vp, in the first layer and in the last
_SPEED_SCATTER = 0.02  # of those fractions, and of Vp/Vs, from layer to layer
_VP_OVER_VS = Uniform(1.6, 1.9)
_QP_OVER_QS = 1.4
_HALF_VOLUME = (0.7, 0.8, 0.4)  # east, north, depth
_CODA_DECAY_CYCLES = 14  # periods of the band's upper corner
_ECHO_OVER_CODA = 2.5  # the ratio of their levels

# A stage
_APART_CYCLES = 260  # periods of the band's upper corner, from one event to the next
_SURFACE_WAIT_S = 0.8  # in addition, on a surface array
_EVENT_AT = 1.2  # the first event's time, in such intervals
_JITTER = Uniform(-0.3, 0.3)  # of each event's time, likewise
_DECOY_AT = 1.9  # the first decoy's time, likewise
_SWARM_CYCLES = LogUniform(12.0, 120.0)  # from one event of a pair to the other
_FRACTURES = 3
_FRACTURE_MARGIN = 0.3  # of the volume's sides, between a fracture's middle and the volume's edge
_HALF_LENGTH = 0.3  # of a fracture
_FRACTURE_WIDTH = 0.1  # over its length
_FRACTURE_HEIGHT = 0.35  # over its length
_SMALL_BIAS = 1.3  # the higher, the more of the events are small
_DECOY_EVERY = 5  # events
_DECOY_SNR = LogUniform(5, 100)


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

    @property
    def ground(self) -> Scattering:
        """Its coda and echoes."""
        return simple_scattering(
            self.coda, _CODA_DECAY_CYCLES / self.band_hz[1], echo_level=_ECHO_OVER_CODA * self.coda
        )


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
    layout = str(rng.choice(_LAYOUTS))
    top_hz = float(rng.choice(_TOPS_HZ))
    scale = TOP_HZ / top_hz
    on_surface = layout == "surface"
    return Plan(
        layout,
        spacing_m=(_SURFACE_SPACING_M if on_surface else _WELL_SPACING_M)(rng) * scale,
        distance_m=(_SURFACE_DISTANCE_M if on_surface else _WELL_DISTANCE_M)(rng) * scale,
        rate_hz=_RATE_STEP_HZ * np.ceil(top_hz * _OVERSAMPLING(rng) / _RATE_STEP_HZ),
        band_hz=(top_hz / _BAND_RATIO, top_hz),
        vp_m_s=_VP_M_S(rng),
        q=_Q(rng),
        coda=_CODA(rng),
        levels=int(rng.integers(*_LEVELS)),
    )


def as_surveyed(site: Site, seed: int = 0) -> Site:
    """The site with its tools' azimuths known to a degree, as after calibration."""
    errors = np.random.default_rng([seed, 2]).normal(0, 1, len(site.receivers.names))
    return replace(site, receivers=replace(site.receivers, azimuth_deg=site.receivers.azimuth_deg + errors))


def _surface_grid(plan: Plan, rng: np.random.Generator) -> np.ndarray:
    """Positions (levels, 3) on a rough square grid above the volume."""
    side = int(np.ceil(np.sqrt(plan.levels)))
    nodes = np.indices((side, side)).reshape(2, -1).T[: plan.levels]
    grid_m = (nodes - (side - 1) / 2) * plan.spacing_m
    map_m = grid_m + rng.normal(0, plan.spacing_m / 6, grid_m.shape) + [plan.distance_m, 0]
    return np.column_stack([map_m, np.zeros(plan.levels)])


def _wells(plan: Plan, depth_m: float) -> np.ndarray:
    """Positions (levels, 3) in one well or two, which end a little above `depth_m`."""
    count = plan.levels // 2 if plan.layout == "two wells" else plan.levels
    tilt = np.radians(np.linspace(*_DEVIATION_DEG, count)) if plan.layout == "deviated" else np.zeros(count)
    steps = np.column_stack([np.zeros(count), np.sin(tilt), np.cos(tilt)])
    well_m = np.cumsum(steps, axis=0) * plan.spacing_m
    deepest_m = depth_m - _STRING_ABOVE * plan.distance_m
    well_m += [0, -well_m[:, 1].mean(), deepest_m - well_m[-1, 2]]
    if plan.layout != "two wells":
        return well_m
    return np.vstack([well_m, well_m + np.array(_SECOND_WELL) * plan.distance_m])


def _layers(plan: Plan, depth_m: float, rng: np.random.Generator) -> LayeredModel:
    """Layers around `depth_m` that grow faster downwards."""
    count = len(_TOPS) + 1
    below_middle = np.array(_TOPS) + _TOP_SHIFT.many(rng, len(_TOPS))
    tops_m = np.append(0.0, depth_m + plan.distance_m * below_middle).round()
    vp_shares = np.linspace(*_VP_SHARES, count) + rng.normal(0, _SPEED_SCATTER, count)
    vp = (plan.vp_m_s * vp_shares).round(-1)
    vp_over_vs = _VP_OVER_VS(rng) + rng.normal(0, _SPEED_SCATTER, count)
    vs = (vp / vp_over_vs).round(-1)
    q = np.outer([_QP_OVER_QS, 1], np.full(count, plan.q))
    return LayeredModel(tops_m, np.stack([vp, vs]), gardner_density(vp).round(), q, np.zeros((3, count)))


def make_site(plan: Plan, seed: int = 0) -> Site:
    """A site that exists only in memory."""
    rng = np.random.default_rng(seed)
    on_surface = plan.layout == "surface"
    depth_m = plan.distance_m if on_surface else _OVERBURDEN_M + plan.distance_m
    position_m = (_surface_grid(plan, rng) if on_surface else _wells(plan, depth_m)).round(1)
    model = _layers(plan, depth_m, rng)
    names = tuple(f"R{i + 1:02d}" for i in range(len(position_m)))
    azimuth_deg = rng.uniform(0, 360, len(names)).round(1)
    receivers = replace(Receivers.vertical(names, position_m), azimuth_deg=azimuth_deg)

    middle_m = np.array([plan.distance_m, 0, depth_m])
    half_m = np.array(_HALF_VOLUME) * plan.distance_m
    east_m, north_m, down_m = zip((middle_m - half_m).tolist(), (middle_m + half_m).tolist(), strict=True)
    volume = Volume(east_m=east_m, north_m=north_m, depth_m=down_m)
    sensor = Sensor(counts_per_m_s=COUNTS_PER_M_S, natural_frequency_hz=plan.band_hz[0] / 2)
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
    """Events along three fractures, most of them small, with a decoy after every fifth.

    Args:
        plan: the kind of site.
        events: how many.
        seed: of all that is random.
        snr: the least and the most of an event's peak over the noise.
        site: one that was made from `plan`, if it exists already.
        gap: a factor on the time from one event to the next.
        start_ns: of the recording.
    """
    site = site or make_site(plan, seed)
    rng = np.random.default_rng([seed, 1])
    top_hz = plan.band_hz[1]
    apart_s = gap * (_APART_CYCLES / top_hz + (_SURFACE_WAIT_S if plan.layout == "surface" else 0))
    simulation = Simulation(site, plan.rate_hz, (events + 3) * apart_s, seed, plan.ground, start_ns=start_ns)

    low_m, high_m = site.volume_m
    margin_m = _FRACTURE_MARGIN * (high_m - low_m)
    centres_m = rng.uniform(low_m + margin_m, high_m - margin_m, (_FRACTURES, 3))
    strike = rng.uniform(0, np.pi)
    along = np.array([np.sin(strike), np.cos(strike), 0])
    across = np.array([np.cos(strike), -np.sin(strike), 0])
    axes = np.array([along, _FRACTURE_WIDTH * across, [0, 0, _FRACTURE_HEIGHT]])

    time_s = 0.0
    for number in range(events):
        in_fracture_m = plan.distance_m * _HALF_LENGTH * rng.uniform(-1, 1, 3) @ axes
        position_m = centres_m[_FRACTURES * number // events] + in_fracture_m
        rank = rng.random() ** _SMALL_BIAS
        peak_snr = snr[0] * (snr[1] / snr[0]) ** rank
        if plan.swarm and number % 2:
            time_s += _SWARM_CYCLES(rng) / top_hz
        else:
            time_s = (number + _EVENT_AT + _JITTER(rng)) * apart_s
        simulation.add(Quake(time_s, position_m, peak_snr))
        if (number + 1) % _DECOY_EVERY == 0:
            kind = DECOYS[number // _DECOY_EVERY % len(DECOYS)]
            simulation.add_decoy((number + _DECOY_AT) * apart_s, kind, _DECOY_SNR(rng))
    return simulation
