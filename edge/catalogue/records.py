"""The records of a catalogue: events, with their origins, picks, magnitudes and focal mechanisms; and strong motion.

`Event`, `Pick`, `Size` and `Estimate` are public. Their fields keep their order, and new ones go last, with a default.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from firmware_bridge.frames import to_datetime

Vector = tuple[float, float, float]  # east, north, depth
Matrix = tuple[Vector, Vector, Vector]
Tensor = tuple[float, float, float, float, float, float]  # on the axes north, east and down: nn, ee, dd, ne, nd, ed

# The methods of the picks that fracbox makes.
NETWORKS = "networks"
BY_SEMBLANCE = "semblance"  # by correlation between neighbouring receivers; it is also the flag of their event
BY_STACK = "stack"  # by correlation with the array's stacked wavelet; it is also the flag and locator of their event
ANALYST = "analyst"

# The kinds of strong motion, by its likely cause. Later releases may add others.
EARTHQUAKE = "earthquake"  # it looks like a local one, yet no event explains it, or a gap cut it
DISTANT_EARTHQUAKE = "distant_earthquake"
SHOT = "shot"
ELECTRICAL = "electrical"  # not motion of the ground, so it has no ground velocity
TOOL_NOISE = "tool_noise"  # receivers that are shaken each by itself
TUBE_WAVE = "tube_wave"
MACHINERY = "machinery"  # pumps, engines, vibrators
SURFACE_NOISE = "surface_noise"  # traffic, impacts, air waves


def implied_pick_method(model_version: str, flags: Sequence[str]) -> str | None:
    """The method of an event's picks where they state none.

    Args:
        model_version: the event's, which is empty unless fracbox found it.
        flags: the event's. A rejected event keeps the picks that it had, which may be of either method.
    """
    if not model_version or "rejected" in flags:
        return None
    if "reviewed" in flags:
        return ANALYST
    return BY_SEMBLANCE if BY_SEMBLANCE in flags else NETWORKS


def id_at(time_ns: int) -> str:
    """An event's id: its time to the millisecond, so that the same data gives the same id."""
    return to_datetime(time_ns).strftime("%Y%m%dT%H%M%S.%f")[:-3]


@dataclass(frozen=True)
class Pick:
    """The arrival of one phase at one receiver. What is not known is None."""

    station: str
    phase: str  # P or S
    time_ns: int  # from 1970 UTC
    sigma_s: float | None = None  # the standard error of the time
    probability: float | None = None  # the ensemble's mean phase probability, fused with the scanning network's
    deviation: float | None = None  # the largest standard deviation of that probability among the ensemble's members
    snr_db: float | None = None
    residual_s: float | None = None  # observed minus computed, for the event's preferred origin
    channel: str | None = None  # its code, if the pick was made on one channel; the networks use all of a receiver's
    method: str | None = None  # one of the methods above, or another program's name for its own
    polarity: int | None = None  # of the first motion: 1 for positive (for P, a compression) and -1 for negative
    # These are for an S pick in anisotropic rock, which is of the first S wave that shows.
    wave: str | None = None  # SH or SV
    second_time_ns: int | None = None  # of the other S wave, if that shows too
    second_sigma_s: float | None = None
    second_residual_s: float | None = None

    @property
    def second(self) -> "Pick | None":
        """The second S wave as a pick of its own, if there is one."""
        if self.second_time_ns is None:
            return None
        wave = {"SH": "SV", "SV": "SH"}.get(self.wave or "")
        sigma_s = self.second_sigma_s
        return Pick(
            self.station, self.phase, self.second_time_ns, sigma_s, residual_s=self.second_residual_s, wave=wave
        )


@dataclass(frozen=True)
class OriginQuality:
    """The picks behind an origin, as a catalogue states them. What it does not state is None."""

    p_count: int | None = None
    s_count: int | None = None
    rms_s: float | None = None  # of their residuals


@dataclass(frozen=True)
class Origin:
    """One solution for an event's hypocentre and origin time. A coordinate or covariance that is not known is NaN."""

    method: str | None  # the locator that gave it; None if its catalogue does not say
    time_ns: int
    position_m: Vector
    covariance_m2: Matrix | None = None
    quality: OriginQuality = OriginQuality()


@dataclass(frozen=True)
class Magnitude:
    """An event's magnitude on one scale."""

    magnitude_type: str  # Mw, ML, or M where a catalogue does not name the scale
    value: float
    sigma: float | None = None


@dataclass(frozen=True)
class FocalMechanism:
    """One nodal plane and its slip, and perhaps the moment tensor, by the conventions of Aki and Richards (2002)."""

    strike_deg: float
    dip_deg: float
    rake_deg: float
    moment_tensor: Tensor | None = None
    uncertainty_deg: float | None = None


@dataclass(frozen=True)
class Size:
    """An event's magnitudes and source parameters. `mw` or `pgv_m_s` is NaN if another program's table lacks it."""

    mw: float
    corner_hz: float | None  # None if it lies outside the band
    pgv_m_s: float  # the peak ground velocity at any receiver
    sigma_mw: float | None = None
    ml: float | None = None  # None if its amplitudes lie in the noise


@dataclass(frozen=True)
class Estimate:
    """The hypocentre that one locator gives, where several ran."""

    locator: str  # grid, qnet, melnet or detr
    position_m: Vector
    confidence: float | None = None  # from 0 to 1; the grid search has none


@dataclass(frozen=True)
class Annotations:
    """What the source of an event says of it, beyond the columns of `events.csv`."""

    site: str | None = None
    box: str | None = None  # that found it
    reviewers: tuple[str, ...] = ()  # the analysts who decided on this version
    stage: str | None = None  # the frac stage, in another program's table
    grade: str | None = None  # in a reference catalogue: clear, weak or faint
    magnitude: float | None = None  # on a scale that another program's table does not name


@dataclass(frozen=True)
class Event:
    """A seismic event. With no site it has no position, and its time is that of its first pick.

    `time_ns`, `position_m`, `covariance_m2`, `locator` and `quality` are those of its preferred origin.
    """

    event_id: str
    time_ns: int
    picks: tuple[Pick, ...]
    flags: tuple[str, ...]
    model_version: str  # empty for another program's event
    position_m: Vector | None = None
    covariance_m2: Matrix | None = None
    size: Size | None = None
    locator: str | None = None  # which gave the position
    estimates: tuple[Estimate, ...] = ()  # every locator's, if there is more than the grid search
    confidence: float | None = None  # the classifier's probability that it is a real event
    quality: OriginQuality | None = None  # as its catalogue states it; None where it follows from `picks`
    other_origins: tuple[Origin, ...] = ()  # those that were preferred before, the oldest first
    mechanism: FocalMechanism | None = None
    annotations: Annotations = Annotations()

    @property
    def preferred_quality(self) -> OriginQuality:
        """`quality` if it is stated, or else the counts of the picks and the RMS of their residuals."""
        if self.quality is not None:
            return self.quality
        phases = [pick.phase for pick in self.picks]
        rms_s = None
        if self.position_m and any(pick.residual_s is not None for pick in self.picks):
            squares_s2 = [(pick.residual_s or 0) ** 2 for pick in self.picks]
            rms_s = (sum(squares_s2) / len(squares_s2)) ** 0.5
        return OriginQuality(phases.count("P"), phases.count("S"), rms_s)

    @property
    def preferred_origin(self) -> Origin | None:
        """None if the event is not located."""
        if self.position_m is None:
            return None
        return Origin(self.locator, self.time_ns, self.position_m, self.covariance_m2, self.preferred_quality)

    @property
    def origins(self) -> tuple[Origin, ...]:
        """The preferred origin, then `other_origins`, then the other `estimates`, which take the event's time."""
        preferred = self.preferred_origin
        origins = [preferred] if preferred else []
        origins += self.other_origins
        listed = {(origin.method, origin.position_m) for origin in origins}
        for estimate in self.estimates:
            if (estimate.locator, estimate.position_m) not in listed:
                origins.append(Origin(estimate.locator, self.time_ns, estimate.position_m))
        return tuple(origins)

    def with_origin(self, origin: Origin) -> "Event":
        """The event with a new preferred origin. It keeps its id, and the former origin joins `other_origins`."""
        former = self.preferred_origin
        return replace(
            self,
            time_ns=origin.time_ns,
            position_m=origin.position_m,
            covariance_m2=origin.covariance_m2,
            locator=origin.method,
            quality=origin.quality,
            other_origins=(*self.other_origins, former) if former else self.other_origins,
        )

    @property
    def mw(self) -> float | None:
        """The moment magnitude, if the event has one."""
        if self.size is None or math.isnan(self.size.mw):
            return None
        return self.size.mw

    @property
    def ml(self) -> float | None:
        """The local magnitude, if the event has one."""
        return self.size.ml if self.size else None

    @property
    def magnitudes(self) -> tuple[Magnitude, ...]:
        """Those that it has of Mw, ML and M, in that order of preference."""
        magnitudes = []
        if self.size and self.mw is not None:
            magnitudes.append(Magnitude("Mw", self.size.mw, self.size.sigma_mw))
        if self.ml is not None:
            magnitudes.append(Magnitude("ML", self.ml))
        if self.annotations.magnitude is not None:
            magnitudes.append(Magnitude("M", self.annotations.magnitude))
        return tuple(magnitudes)


@dataclass(frozen=True)
class OperatorNote:
    """Who dismissed a motion or announced planned work, and why."""

    by: str
    reason: str


@dataclass(frozen=True)
class Motion:
    """Strong ground motion, as the strong-motion trigger measured it, with no pick and no network."""

    motion_id: str
    start_ns: int
    end_ns: int
    state: str  # open, while an event is being looked for; then explained or unexplained
    pgv_m_s: float | None  # the largest at any receiver; None if no response is known, or it is electrical
    station: str  # where it was largest
    receivers: int  # that it reached
    clipped: bool
    event_id: str | None = None  # of the event that explains it
    box: str | None = None  # that measured it, where a control room has those of several
    kind: str | None = None  # its likely cause, such as `SHOT`; None if that cannot be told
    back_azimuth_deg: float | None = None  # the bearing to a distant earthquake, clockwise from north
    dismissal: OperatorNote | None = None  # of this version, on a live box
    planned_work: OperatorNote | None = None  # that kept it from starting a hold, on a live box
    revision: int = 0  # as a box numbers its versions
