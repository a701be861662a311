"""What the pipeline finds."""

from dataclasses import dataclass

from firmware_bridge.frames import to_datetime

Vector = tuple[float, float, float]


def id_at(time_ns: int) -> str:
    """The time to the millisecond, so that the same data gives the same id."""
    return to_datetime(time_ns).strftime("%Y%m%dT%H%M%S.%f")[:-3]


@dataclass(frozen=True)
class Pick:
    """One arrival at one receiver."""

    station: str
    phase: str  # P or S
    time_ns: int  # from 1970 UTC
    sigma_s: float
    probability: float  # the ensemble's mean, fused with the scan
    deviation: float  # the largest of the members' standard deviations
    snr_db: float
    residual_s: float | None = None  # observed minus computed


@dataclass(frozen=True)
class Size:
    """How large an event was."""

    mw: float
    corner_hz: float | None  # None if it lies outside the band
    pgv_m_s: float
    sigma_mw: float | None = None
    ml: float | None = None  # None if its amplitudes lie in the noise


@dataclass(frozen=True)
class Estimate:
    """Where one locator puts an event."""

    locator: str  # grid, qnet, melnet or detr
    position_m: Vector
    confidence: float | None = None  # from 0 to 1; the grid search has none


@dataclass(frozen=True)
class Event:
    """An event. With no site it has no position, and its time is that of its first pick."""

    event_id: str
    time_ns: int
    picks: tuple[Pick, ...]
    flags: tuple[str, ...]
    model_version: str
    position_m: Vector | None = None  # east, north, depth
    covariance_m2: tuple[Vector, Vector, Vector] | None = None
    size: Size | None = None
    locator: str | None = None  # which gave the position
    estimates: tuple[Estimate, ...] = ()  # every locator's, if there is more than the grid search
    confidence: float | None = None  # the judge's probability that it is a real event


@dataclass(frozen=True)
class Motion:
    """Strong ground motion, as the watch saw it with no pick and no network."""

    motion_id: str
    start_ns: int
    end_ns: int
    state: str  # open, while an event is being looked for; then explained or unexplained
    pgv_m_s: float | None  # the largest at any receiver; None if no response is known
    station: str  # where it was largest
    receivers: int  # that it reached
    clipped: bool
    event_id: str | None = None  # of the event that explains it
