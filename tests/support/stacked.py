"""Events as the stack of a surface array gives them: most with no picks, and some with thousands."""

from dataclasses import replace

from edge.catalogue.records import BY_STACK, Event, FocalMechanism, Pick, Size, id_at
from firmware_bridge.frames import NS, from_iso

ORIGIN_NS = from_iso("2026-05-20T10:00:23.292000Z")
# A double couple with a tenth of an explosion.
MECHANISM = FocalMechanism(40.0, 70.0, -30.0, (-0.56864, 1.09004, -0.22139, -0.01694, -0.4731, 0.10302), 7.04)


def stack_picks(receivers, origin_ns=ORIGIN_NS):
    """P and S on each."""
    return tuple(
        Pick(
            f"N{receiver:04d}",
            phase,
            origin_ns + round(travel_s * NS) + 50_000 * receiver,
            sigma_s=0.002,
            snr_db=3.0 + receiver % 7,
            residual_s=0.001,
            method=BY_STACK,
            polarity=(1, -1, None)[receiver % 3] if phase == "P" else None,
        )
        for receiver in range(receivers)
        for phase, travel_s in (("P", 0.6), ("S", 1.1))
    )


def stack_event(receivers=0, after_s=0.0, **fields):
    """With picks on so many receivers."""
    origin_ns = ORIGIN_NS + round(after_s * NS)
    event = Event(
        event_id=id_at(origin_ns),
        time_ns=origin_ns,
        picks=stack_picks(receivers, origin_ns),
        flags=(BY_STACK,),
        model_version="v1",
        position_m=(-176.0, 163.3, 2149.6),
        covariance_m2=((25.0, 1.0, 0.0), (1.0, 36.0, 0.0), (0.0, 0.0, 400.0)),
        size=Size(-1.4, None, 2e-7, 0.2),
        locator=BY_STACK,
        confidence=0.9,
        mechanism=MECHANISM,
    )
    return replace(event, **fields)
