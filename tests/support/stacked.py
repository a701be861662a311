"""Events as the stack of a surface array gives them: most with no picks, and some with thousands."""

from dataclasses import replace

import numpy as np

from calibration.sitefile.save import save_site
from calibration.synthetics.surface_arrays import SurfaceJob, SurfaceSource
from calibration.synthetics.surface_sites import SurfacePlan
from edge.catalogue.csv_files import write_catalogue
from edge.catalogue.mechanisms import unit_tensor
from edge.catalogue.records import BY_STACK, Event, FocalMechanism, Pick, Size, id_at
from edge.catalogue.rounding import rounded
from firmware_bridge.frames import NS, from_iso
from tests.support.scenes import write_mseed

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


class StackedJob:
    """A surface array's site, recording and catalogue: one event under the noise, and one that is picked throughout."""

    def __init__(self, folder, **plan):
        job = SurfaceJob(SurfacePlan(**{"receivers": 150, "vehicles_per_hour": 0} | plan), seconds=14)
        to_east_north_up = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]])
        tensor = to_east_north_up @ unit_tensor(MECHANISM) @ to_east_north_up.T
        for time_s, snr_db in (5.0, -6.0), (10.0, 15.0):
            job.add(SurfaceSource(time_s, (-150.0, 120.0, 2050.0), snr_db, tensor=tensor))
        buried, clear = (
            stack_event(event_id=id_at(true.time_ns), time_ns=true.time_ns, position_m=true.position_m)
            for true in job.truth
        )
        picks = tuple(replace(pick, sigma_s=0.002, method=BY_STACK) for pick in job.truth[1].picks)
        self.buried = rounded(buried)
        self.clear = rounded(replace(clear, picks=picks))
        self.site = job.site
        self.site_path = save_site(job.site, folder)
        self.frames = list(job.frames())
        self.recording = write_mseed(folder / "recording.mseed", self.frames)
        self.catalogue = folder / "catalogue"
        write_catalogue(self.catalogue, [self.buried, self.clear])
