"""A small simulated job for the control room's page: a lateral, three stages, their pumps, and two odd events."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from calibration.sitefile.save import save_site, write_table
from calibration.synthetics.recordings import Quake, Simulation
from calibration.synthetics.sites import Plan, make_site
from edge.catalogue.rows import Row
from edge.site.settings import TrafficLight, Well
from firmware_bridge.frames import NS, iso

STAGES = 3
_LEAD_S = 3.0  # ahead of the first stage
_APART_S = 0.75  # between events
_SHUT_IN_S = 3.0  # after each stage

# The treatment well. Its lateral runs north, at the foot of the bend.
_WELLHEAD_M = (350.0, -700.0)  # east and north
_KICK_OFF_M = 1550.0  # the depth at which the bend begins
_BEND_M = 300.0  # its radius
_FIRST_NORTH_M = 120.0  # of the first stage's centre
_STAGE_M = 110.0  # between the stages' centres
_CLUSTERS_M = (-20.0, 0.0, 20.0)  # the perforations, about a stage's centre

# Each stage's fracture, and its pumping at full rate.
_STRIKE_DEG = 75.0
_HALF_LENGTH_M = 150.0
_RATE_M3_MIN = 15.0
_PRESSURE_MPA = 60.0
_PROPPANT_KG_M3 = 300.0

_AMBER_MW = -0.8  # so that one event turns the light
_RED_MW = 0.5
_BELOW_THE_VOLUME_M = (420.0, 60.0, 2350.0)


class Job:
    """Its stages last seconds, where real ones last hours."""

    def __init__(self, events: int, start_ns: int) -> None:
        self._each = max(events // STAGES, 1)
        self._pumping_s = self._each * _APART_S
        self._stage_s = self._pumping_s + _SHUT_IN_S
        site = make_site(Plan(), 7)
        rng = np.random.default_rng(7)
        self.simulation = Simulation(site, Plan().rate_hz, _LEAD_S + STAGES * self._stage_s + 2, 7, start_ns=start_ns)
        for stage, number in np.ndindex(STAGES, self._each):
            self.simulation.add(self._quake(stage, (number + 1) / self._each, rng))
        shut_in_s = _LEAD_S + self._pumping_s + _SHUT_IN_S / 2 + self._stage_s * np.arange(STAGES)
        self.simulation.add(Quake(shut_in_s[0], _BELOW_THE_VOLUME_M, 40))
        self.simulation.add(replace(self._quake(1, 1.0, rng), time_s=shut_in_s[1], mw=_AMBER_MW + 0.4))

    def _quake(self, stage: int, grown: float, rng: np.random.Generator) -> Quake:
        """A fracture grows with the root of time."""
        along_m = _HALF_LENGTH_M * np.sqrt(grown) * rng.uniform(-1, 1)
        strike_rad = np.radians(_STRIKE_DEG)
        direction = np.array([np.sin(strike_rad), np.cos(strike_rad), 0])
        centre_m = np.array([_WELLHEAD_M[0], _FIRST_NORTH_M - stage * _STAGE_M, _KICK_OFF_M + _BEND_M])
        position_m = centre_m + along_m * direction + rng.normal(0, (5, 8, 18))
        return Quake(_LEAD_S + stage * self._stage_s + grown * self._pumping_s, position_m, 14 * (1 + rng.pareto(1.6)))

    def save(self, folder: Path) -> Path:
        """Write the site with its treatment well, and give its path."""
        landing_m = _KICK_OFF_M + np.pi / 2 * _BEND_M
        md_m = [0, _KICK_OFF_M, landing_m, landing_m + 650]
        write_table(folder / "survey.csv", {"md_m": md_m, "inclination_deg": [0, 0, 90, 90], "azimuth_deg": [0] * 4})
        north_m = np.add.outer(_FIRST_NORTH_M - _STAGE_M * np.arange(STAGES), _CLUSTERS_M).ravel()
        stages = np.repeat(np.arange(1, STAGES + 1), len(_CLUSTERS_M))
        write_table(
            folder / "perforations.csv", {"stage": stages, "md_m": landing_m + north_m - _WELLHEAD_M[1] - _BEND_M}
        )
        well = Well(survey="survey.csv", perforations="perforations.csv", east_m=_WELLHEAD_M[0], north_m=_WELLHEAD_M[1])
        added = {"wells": {"1H": well}, "traffic_light": TrafficLight(amber_mw=_AMBER_MW, red_mw=_RED_MW)}
        site = self.simulation.site
        return save_site(
            replace(site, path=folder / "site.toml", settings=site.settings.model_copy(update=added)), folder
        )

    def pump_sample(self, time_s: float) -> Row:
        """The payload of the pump topic, at a time from the start of the recording."""
        stage, into_s = divmod(time_s - _LEAD_S, self._stage_s)
        share = into_s / self._pumping_s
        is_in_stage = 0 <= stage < STAGES
        rate = min(8 * share, 1) if is_in_stage and share <= 1 else 0.0
        left_in = np.exp((self._pumping_s - into_s) / _SHUT_IN_S) if is_in_stage and share > 1 else 0.0
        return {
            "time": iso(self.simulation.start_ns + round(time_s * NS)),
            "pressure_mpa": round(_PRESSURE_MPA * (rate**0.3 * (1 - 0.1 * share) + 0.6 * float(left_in)), 1),
            "rate_m3_min": round(_RATE_M3_MIN * rate, 2),
            "proppant_kg_m3": _PROPPANT_KG_M3 * int(5 * share) / 4 if rate and share < 0.95 else 0.0,
            "stage": str(int(stage) + 1) if is_in_stage else None,
        }
