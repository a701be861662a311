"""What other threads may know of a pipeline."""

from dataclasses import asdict, dataclass

import numpy as np

from edge.processing.magnitude.detectable import detectable_mw, noise_m_s
from edge.processing.waveforms.health import UNSEEN_WITHIN_S
from edge.streaming.scheduler import StreamingPipeline

_MOST_NAMES = 50


@dataclass(frozen=True)
class Snapshot:
    """As of one block."""

    done_ns: int | None  # the end of the last block
    coverage: float
    coverage_lately: float
    unseen_s: float  # lately
    receivers: int  # that hear the ground, and keep step
    calibrated: int  # those of them whose response is known
    noise_m_s: dict[str, float]  # of each of these
    noise_counts: dict[str, float]  # of the other receivers that work, on their loudest channel
    detectable_mw: float | None
    channels: dict[str, list[str]]  # by fault
    silent: list[str]  # the dead channels that deliver the noise of their converter
    out_of_step: dict[str, str]  # by receiver
    frames: dict[str, float]  # the aligner's counts

    @classmethod
    def of(cls, pipeline: StreamingPipeline) -> "Snapshot":
        """Only the pipeline's own thread may ask."""
        assert pipeline.locator
        health, channels, site = pipeline.health, pipeline.channels, pipeline.locator.site
        names, working = (
            site.receivers.names,
            health.working & ~channels.table.to_rows(pipeline.steps.detector.station_qc.silent_stations),
        )
        noise = (
            noise_m_s(site, health.sensors, health.states.noise, working)
            if health.sensors
            else np.full(len(names), np.inf)
        )
        counts = np.where(np.isfinite(noise), 0, channels.table.receiver_maximum(health.states.noise * working))
        unused = channels.unknown_components | channels.duplicates | channels.pressure
        unknown = sorted(channels.unknown_stations) + sorted(map(str, unused))
        uncalibrated = list(health.sensors.unusable) if health.sensors and site.calibrated else []
        return cls(
            done_ns=pipeline.done_ns,
            coverage=round(health.coverage, 4),
            coverage_lately=health.coverage_of(UNSEEN_WITHIN_S),
            unseen_s=health.unseen_s,
            receivers=int(channels.table.receiver_maximum(working).sum()),
            calibrated=int(np.isfinite(noise).sum()),
            noise_m_s={name: float(f"{its:.2g}") for name, its in zip(names, noise, strict=True) if np.isfinite(its)},
            noise_counts={name: float(f"{its:.2g}") for name, its in zip(names, counts, strict=True) if its > 0},
            detectable_mw=detectable_mw(site, noise),
            channels=health.faults() | {"unknown": unknown[:_MOST_NAMES], "uncalibrated": uncalibrated[:_MOST_NAMES]},
            silent=channels.table.labels(health.states.is_silent),
            out_of_step=pipeline.steps.detector.station_qc.faults(names, pipeline.array.rate_hz),
            frames=asdict(pipeline.aligner.counts),
        )
