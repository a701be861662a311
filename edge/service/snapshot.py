"""The state of a pipeline's channels at one block, which other threads may read."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from edge.processing.detection.picking.station_qc import SILENT
from edge.processing.magnitude.detectable import detectable_mw, noise_m_s
from edge.processing.waveforms.health import UNSEEN_WITHIN_S
from edge.streaming.scheduler import StreamingPipeline

_MOST_NAMES = 50  # of unknown or uncalibrated channels; a noisy line gives new names without end


def _by_name(names: Sequence[str], values: np.ndarray, is_listed: np.ndarray) -> dict[str, float]:
    """The listed receivers' values, to two digits."""
    return {names[index]: float(f"{values[index]:.2g}") for index in np.flatnonzero(is_listed).tolist()}


@dataclass(frozen=True)
class Snapshot:
    """As of the pipeline's last block."""

    done_ns: int | None  # the end of that block
    coverage: float  # the share of the samples that were usable, over the last 30 s
    recent_coverage: float  # likewise, over the last 10 s
    gaps_s: float  # in the last 10 s of samples
    receivers: int  # that record ground motion, and keep time with the others
    calibrated: int  # those of them whose response is known
    noise_m_s: dict[str, float]  # of each of these
    noise_counts: dict[str, float]  # of the other receivers that work, on their noisiest channel
    detectable_mw: float | None  # the smallest magnitude that this noise allows
    channels: dict[str, list[str]]  # by fault
    silent: list[str]  # the dead channels that deliver the noise of their converter
    out_of_step: dict[str, str]  # the fault of each receiver whose picks disagree with the others'
    frames: dict[str, float]  # the aligner's counts

    @classmethod
    def of(cls, pipeline: StreamingPipeline) -> "Snapshot":
        """Only the pipeline's own thread may call this."""
        assert pipeline.locator
        site = pipeline.locator.site
        names = site.receivers.names
        health = pipeline.health
        channels = pipeline.channels
        faults = pipeline.steps.station_faults()
        is_silent = np.array([faults.get(name) == SILENT for name in names])

        is_working = health.working & ~channels.table.to_rows(is_silent)  # by channel
        noise = np.full(len(names), np.inf)
        if health.sensors:
            noise = noise_m_s(site, health.sensors, health.states.noise, is_working)
        is_calibrated = np.isfinite(noise)  # by receiver
        counts = channels.table.receiver_maximum(health.states.noise * is_working)

        unused = channels.unknown_components | channels.duplicates | channels.pressure
        unknown = sorted(channels.unknown_stations) + sorted(map(str, unused))
        uncalibrated = list(health.sensors.unusable) if health.sensors and site.calibrated else []
        return cls(
            done_ns=pipeline.done_ns,
            coverage=round(health.coverage, 4),
            recent_coverage=health.coverage_of(UNSEEN_WITHIN_S),
            gaps_s=health.unseen_s,
            receivers=int(channels.table.receiver_maximum(is_working).sum()),
            calibrated=int(is_calibrated.sum()),
            noise_m_s=_by_name(names, noise, is_calibrated),
            noise_counts=_by_name(names, counts, ~is_calibrated & (counts > 0)),
            detectable_mw=detectable_mw(site, noise),
            channels=health.faults() | {"unknown": unknown[:_MOST_NAMES], "uncalibrated": uncalibrated[:_MOST_NAMES]},
            silent=channels.table.labels(health.states.is_silent),
            out_of_step=faults,
            frames=asdict(pipeline.aligner.counts),
        )
