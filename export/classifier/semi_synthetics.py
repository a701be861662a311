"""Semi-synthetics: each receiver of a simulated site gets some station's record of some earthquake.

A record is stretched to the receiver's S-P time. So the classifier meets real onsets and real coda across an
array, and at any level of noise. Lengths of time are in network samples. An SNR is a peak over the noise.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calibration.synthetics.draws import Chance, LogUniform, Uniform
from calibration.synthetics.instruments import turn_tools
from calibration.synthetics.recordings import NOISE_COUNTS, Quake, Simulation
from calibration.synthetics.sites import Plan, random_plan
from calibration.traveltimes.layered import traveltimes
from edge.catalogue.records import Event, Pick, id_at
from edge.numerics import TINY
from edge.site import band
from edge.site.velocity import PHASES, P, S
from export.classifier.scenes import (
    LEAD,
    SELDOM_NO_SITE,
    USUAL_HUM,
    Scene,
    add_clutter,
    add_decoys,
    assumed_site,
    random_quakes,
    rough_site,
)
from export.training.stations import STRETCH, Record, stretched
from firmware_bridge.frames import NS

_SITE_STRETCH = LogUniform(0.7, 3.0)  # any one record keeps within the range that the networks learnt
_USUAL_STRETCH = 1.5  # at which their pulses are as long as those of most simulations
_ALIKE = 0.45  # the natural log of how far a record's stretch is apt to be from the site's
_FEW = Chance(0.35)
_FEW_STATIONS = (1, 1, 1, 2, 3)
_STATIONS = (5, 19)
_VERTICAL_S_MINUS_P = LogUniform(35.0, 200.0)  # from straight below
_APERTURE = LogUniform(0.5, 3.0)  # over the depth
_VP_OVER_VS = 1.73
_EVENTS = 9
_APART = Uniform(900, 1800)
_SNR = LogUniform(3.5, 300)
_RECEIVER_SCATTER = Uniform(0.2, 0.7)
_MOST_GAIN = 0.6  # on a record, so that its own noise stays below the scene's


def _plan(stations: int, rng: np.random.Generator) -> Plan:
    """A surface network that is sampled on the pipeline's own grid, as the stretched records are."""
    plan = random_plan(rng)
    grid_hz = band.grid_rate_hz(plan.band_hz)
    s_minus_p_s = _VERTICAL_S_MINUS_P(rng) * band.DECIMATION / grid_hz
    depth_m = s_minus_p_s * plan.vp_m_s / (_VP_OVER_VS - 1)
    spacing_m = depth_m * _APERTURE(rng) / np.sqrt(stations)
    return replace(plan, layout="surface", levels=stations, distance_m=depth_m, spacing_m=spacing_m, rate_hz=grid_hz)


def _fitting_record(
    records: Sequence[Record], s_minus_p: float, stretch: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """As `stretched` gives it, of a record that needs about the site's `stretch` to have that S-P time."""
    needed = s_minus_p / np.array([record.lag for record in records])
    unlike = np.log(needed / stretch) / _ALIKE
    chosen = int(np.argmax(rng.gumbel(size=len(records)) - unlike**2 / 2))  # a draw by Gaussian weights
    return stretched(records[chosen], float(np.clip(needed[chosen], STRETCH.low, STRETCH.high)))


def _add(simulation: Simulation, quake: Quake, records: Sequence[Record], stretch: float) -> None:
    """Add an event, and to the truth its location and its picks."""
    site = simulation.site
    rng = simulation.rng
    grid_hz = simulation.rate_hz
    location_m = np.asarray(quake.position_m)
    names = site.receivers.names
    travel_s = traveltimes(site.model, location_m[None], site.receivers.position_m)[0] + site.receivers.static_s
    wanted = (quake.time_s + travel_s) * grid_hz / band.DECIMATION
    fitted = [_fitting_record(records, max(s_minus_p, 1), stretch, rng) for s_minus_p in wanted[S] - wanted[P]]
    traces = turn_tools(np.stack([its for its, _ in fitted]), rng.uniform(0, 2 * np.pi, len(names)))
    onsets = np.stack([its for _, its in fitted], axis=1)

    snr = _SNR(rng) * rng.lognormal(0, _RECEIVER_SCATTER(rng), len(names))
    gain = np.minimum(snr / (np.abs(traces).max(axis=(1, 2)) + TINY), _MOST_GAIN)
    starts = np.rint((wanted[P] - onsets[P]) * band.DECIMATION).astype(int)
    simulation.mix(starts, NOISE_COUNTS * gain[:, None, None] * traces)

    arrivals_ns = (starts + onsets * band.DECIMATION) / grid_hz * NS
    picks = [
        Pick(name, phase, simulation.start_ns + round(at_ns))
        for phase, its_ns in zip(PHASES, arrivals_ns, strict=True)
        for name, at_ns in zip(names, its_ns, strict=True)
    ]
    first_ns = min(pick.time_ns for pick in picks)
    simulation.truth.append(Event(id_at(first_ns), first_ns, tuple(picks), (), "", tuple(location_m.tolist())))


def semi_synthetic_scene(seed: int, records: Sequence[Record]) -> Scene:
    """A network, or a few stations with no site."""
    rng = np.random.default_rng([seed, 11])
    few = _FEW(rng)
    stretch = _SITE_STRETCH(rng)
    plan = _plan(int(rng.choice(_FEW_STATIONS) if few else rng.integers(*_STATIONS)), rng)
    slowness = max(stretch / _USUAL_STRETCH, 1)
    rate_hz = plan.rate_hz / band.DECIMATION
    site = rough_site(plan, seed, rng, slowness)
    times_s = (LEAD + np.cumsum(_APART.many(rng, _EVENTS + 1)) - _APART.low) / rate_hz
    simulation = Simulation(site, plan.rate_hz, times_s[-1] + LEAD / rate_hz, seed, hum=USUAL_HUM(rng))
    for quake, time_s in zip(random_quakes(site, rate_hz, rng), times_s[:-1], strict=False):
        _add(simulation, replace(quake, time_s=time_s), records, stretch)
    add_decoys(simulation, rate_hz, rng)
    add_clutter(simulation, rate_hz, rng)
    return Scene(simulation, assumed_site(site, seed, rng), not (few or SELDOM_NO_SITE(rng)), slowness)
