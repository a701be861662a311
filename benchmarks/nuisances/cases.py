"""The kinds of nuisance, the sites on which each can occur, and recordings of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from benchmarks import large
from benchmarks.nuisances import borehole, electrical, sources, surface
from benchmarks.nuisances.scene import Nuisance, Scene
from calibration.synthetics.draws import LogUniform
from calibration.synthetics.recordings import Simulation
from calibration.synthetics.sites import PLANS, as_surveyed
from edge.catalogue.records import DISTANT_EARTHQUAKE, ELECTRICAL, MACHINERY, SHOT, SURFACE_NOISE, TOOL_NOISE, TUBE_WAVE
from edge.site.site import Site
from firmware_bridge.frames import NS, Frame
from tests.support.scenes import with_settings

SITES = dict(large.SITES.values()) | {"deviated": 1e10}  # each plan's counts per m/s
_WELLS = ("one well", "deviated")
_NETWORK = ("surface",)
_ALL = _WELLS + _NETWORK
_SITE_SEEDS = 1000  # a case's seed is its site's, plus a multiple of this
_RADIUS_M = 3000.0
_AMBER_COUNTS = 5e4  # in the band, that amount to the amber threshold of ground velocity
_RED_COUNTS = 5e5
_LEAD_S = 5.0  # of noise at the start of a recording
_QUIET_S = 2.5  # after each nuisance


class Kind(NamedTuple):
    """How a nuisance is made, and where."""

    make: Callable[[Scene], Nuisance]
    sites: tuple[str, ...]
    causes: tuple[str, ...]  # the kinds of motion that name it rightly


KINDS = {
    "lightning": Kind(electrical.lightning, _ALL, (ELECTRICAL,)),
    "mains-fault": Kind(electrical.mains_fault, _ALL, (ELECTRICAL,)),
    "switching": Kind(electrical.switching, _ALL, (ELECTRICAL,)),
    "radio-burst": Kind(electrical.radio_burst, _ALL, (ELECTRICAL,)),
    "digitizer-glitch": Kind(electrical.digitizer_glitch, _ALL, (ELECTRICAL,)),
    "wireline-rattle": Kind(borehole.wireline_rattle, _WELLS, (TOOL_NOISE,)),
    "dragged-tools": Kind(borehole.dragged_tools, _WELLS, (TOOL_NOISE,)),
    "tube-waves": Kind(borehole.tube_wave_train, _WELLS, (TUBE_WAVE,)),
    "water-hammer": Kind(borehole.water_hammer, _WELLS, (TUBE_WAVE,)),
    "pumps-starting": Kind(surface.pumps_starting, _ALL, (MACHINERY,)),
    "vibrator-sweep": Kind(surface.vibrator_sweep, _ALL, (MACHINERY,)),
    "lorry": Kind(surface.lorry, _NETWORK, (SURFACE_NOISE,)),
    "dropped-pipe": Kind(surface.dropped_pipe, _ALL, (SURFACE_NOISE,)),
    "air-wave": Kind(surface.air_wave, _NETWORK, (SURFACE_NOISE,)),
    "hail": Kind(surface.hail, _NETWORK, (TOOL_NOISE, SURFACE_NOISE)),
    "wind-gusts": Kind(surface.wind_gusts, _NETWORK, (TOOL_NOISE, SURFACE_NOISE)),
    "earthquake-30-100-km": Kind(
        partial(sources.distant_earthquake, LogUniform(30e3, 100e3)), _ALL, (DISTANT_EARTHQUAKE,)
    ),
    "earthquake-100-300-km": Kind(
        partial(sources.distant_earthquake, LogUniform(100e3, 300e3)), _ALL, (DISTANT_EARTHQUAKE,)
    ),
    "perforation-shot": Kind(sources.perforation_shot, _WELLS, (SHOT,)),
}


class Setting(NamedTuple):
    """A site file. Its thresholds of magnitude are those of `benchmarks.large`."""

    plan: str  # one of `SITES`
    seed: int
    has_radius: bool
    has_velocity_thresholds: bool


@dataclass(frozen=True)
class Case:
    """One nuisance. All that is random in it follows from these three."""

    kind: str
    plan: str
    seed: int

    @property
    def arguments(self) -> str:
        """Those that repeat it alone."""
        return f"--only {self.kind} --site '{self.plan}' --seed {self.seed} --count 1"

    @property
    def setting(self) -> Setting:
        """Half of the distant earthquakes meet a radius, and all that is electrical meets thresholds of velocity."""
        causes = KINDS[self.kind].causes
        has_radius = DISTANT_EARTHQUAKE in causes and np.random.default_rng([self.seed, 1]).random() < 0.5
        return Setting(self.plan, self.seed % _SITE_SEEDS, bool(has_radius), ELECTRICAL in causes)

    def nuisance(self) -> Nuisance:
        """Its signal."""
        rng = np.random.default_rng([self.seed, 2, *self.kind.encode()])
        scene = Scene(_true_site(self.setting), PLANS[self.plan].rate_hz, size=rng.random(), rng=rng)
        return KINDS[self.kind].make(scene)


@dataclass(frozen=True)
class Placed:
    """A nuisance in a recording. Its span lasts until the next one starts."""

    case: Case
    start_ns: int
    end_ns: int
    pgv_m_s: float
    back_azimuth_deg: float | None


def draw_cases(count: int, seed: int, only: str | None, plan: str | None) -> list[Case]:
    """The kinds in turn, and each kind's sites in turn. There are none if the kind cannot occur at the site.

    Args:
        count: how many.
        seed: of the first.
        only: one of `KINDS`, or None for all.
        plan: one of `SITES`, or None for all.
    """
    kinds = [name for name, kind in KINDS.items() if only in (None, name) and plan in (None, *kind.sites)]
    cases = []
    for number in range(count if kinds else 0):
        turn, index = divmod(number, len(kinds))
        plans = [plan] if plan else KINDS[kinds[index]].sites
        cases.append(Case(kinds[index], plans[(turn + index) % len(plans)], seed + _SITE_SEEDS * number))
    return cases


@cache
def _true_site(setting: Setting) -> Site:
    counts_per_m_s = SITES[setting.plan]
    site = large.site_with_light(setting.plan, counts_per_m_s, setting.seed)
    changes = {"radius_m": _RADIUS_M} if setting.has_radius else {}
    if setting.has_velocity_thresholds:
        changes["amber_pgv_m_s"] = _AMBER_COUNTS / counts_per_m_s
        changes["red_pgv_m_s"] = _RED_COUNTS / counts_per_m_s
    return with_settings(site, traffic_light=site.settings.traffic_light.model_copy(update=changes))


def known_site(setting: Setting) -> Site:
    """The site as the box is told it."""
    return as_surveyed(_true_site(setting), setting.seed)


def record(cases: Sequence[Case]) -> tuple[list[Frame], list[Placed]]:
    """One recording in continuous noise, of cases that share a setting, and where each lies in it."""
    setting = cases[0].setting
    rate_hz = PLANS[setting.plan].rate_hz
    nuisances = [replace(one, counts=one.counts.astype(np.float32)) for one in map(Case.nuisance, cases)]
    spans_s = [nuisance.counts.shape[-1] / rate_hz + _QUIET_S for nuisance in nuisances]
    bounds_s = np.cumsum([_LEAD_S, *spans_s])
    simulation = Simulation(_true_site(setting), rate_hz, np.ceil(bounds_s[-1]), cases[0].seed)

    placed = []
    for index, (case, nuisance) in enumerate(zip(cases, nuisances, strict=True)):
        start_s, end_s = bounds_s[index : index + 2]
        simulation.mix(np.full(len(nuisance.counts), round(start_s * rate_hz)), nuisance.counts)
        start_ns = simulation.start_ns + round(start_s * NS)
        end_ns = simulation.start_ns + round(end_s * NS)
        placed.append(Placed(case, start_ns, end_ns, nuisance.pgv_m_s, nuisance.back_azimuth_deg))
    return list(simulation.frames()), placed
