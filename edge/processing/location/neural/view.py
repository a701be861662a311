"""The receivers, the time window and the input features of a neural locator. Training and the box share them."""

from dataclasses import dataclass

import numpy as np
from numpy import fft

from edge.numerics import TINY
from edge.processing.location.neural.geometry import TrainedGeometry
from edge.processing.waveforms.traces import Traces, cut
from edge.site.array import Array
from edge.site.band import compress
from edge.site.boxes import corners, lattice
from edge.site.site import Site
from edge.site.tables import Tables
from edge.site.velocity import P, S

SAMPLES = 64  # the columns of a small network's input
ROWS = 16  # and its rows; of more receivers than this, an even spread is used
MARGIN = 16  # network samples before the earliest P and after the latest S
_LATTICE_STEPS = 8  # along the volume's longest side, for the trial sources that set the window's length
_RAW_MULTIPLE = 128  # of a raw gather's columns, so that every network can halve them often enough
_MAX_AMPLITUDE = 1e5  # times the noise, so that squares stay finite in single precision
_POWER_FLOOR = 0.01  # where noise has a power of about 1
_VERTICAL_WELL_WIDTH = 0.02  # of the volume's size: receivers within it horizontally count as one vertical line


def _rounded_up(value: float, multiple: int) -> int:
    return multiple * int(np.ceil(value / multiple))


@dataclass(frozen=True)
class View(TrainedGeometry):
    """What one network sees. A window is placed by one time, its *anchor*, so the cut keeps the event's moveout."""

    oriented: np.ndarray  # (receivers,): whether the azimuth is known
    moveout: np.ndarray  # (receivers,): network samples from the anchor to S, for a source at the volume's centre
    lead: np.ndarray  # (receivers,): and from the anchor to the start of the window
    length: np.ndarray  # (), network samples
    raw_shape: np.ndarray | None = None  # (2,): the rows and columns of a gather of raw traces, if it sees those

    @classmethod
    def of_site(cls, site: Site, tables: Tables, raw_shape: tuple[int, int] | None = None) -> "View":
        """A view whose window holds P and S from anywhere in the volume.

        Args:
            site: the receivers and the volume.
            tables: the site's traveltimes.
            raw_shape: the rows and columns of a network that sees raw traces. It gets more columns if the window has
                more samples. None for one that sees the running covariance.
        """
        receivers = site.receivers
        rows = raw_shape[0] if raw_shape else ROWS
        evenly_spread = np.linspace(0, len(receivers.names) - 1, rows)
        used = np.unique(evenly_spread.round().astype(int))

        centre_m = site.volume_m.mean(axis=0)
        corners_m = corners(site.volume_m)
        longest_side_m = np.ptp(site.volume_m, axis=0).max()
        lattice_m, _ = lattice(site.volume_m, longest_side_m / _LATTICE_STEPS)
        time_s = tables.times(np.vstack([centre_m, corners_m, lattice_m]))[..., used]

        arrivals = time_s * Array.of_site(site).rate_hz  # network samples (sources, 2, receivers)
        moveout = arrivals[0, S] - np.median(arrivals[0, S])
        anchors = np.median(arrivals[:, S] - moveout, axis=1)
        arrivals -= anchors[:, None, None]
        lead = np.floor(arrivals[:, P].min(axis=0)).astype(int) - MARGIN
        latest_s_sample = (arrivals[:, S] - lead).max()
        length = _rounded_up(latest_s_sample + MARGIN, SAMPLES)

        gather_shape = None
        if raw_shape:
            columns = max(raw_shape[1], _rounded_up(length, _RAW_MULTIPLE))
            gather_shape = np.array([rows, columns])
        return cls(
            names=np.array(receivers.names)[used],
            position_m=receivers.position_m[used],
            oriented=np.isfinite(receivers.azimuth_deg[used]),
            volume_m=site.volume_m,
            reach_m=site.reach_m,
            band_hz=np.array(site.settings.signal.band_hz),
            corner_s=time_s[1 : 1 + len(corners_m)],
            moveout=moveout,
            lead=lead,
            length=np.array(length),
            raw_shape=gather_shape,
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of the network's input."""
        if self.raw_shape is None:
            return ROWS, SAMPLES
        rows, columns = self.raw_shape.tolist()
        return rows, columns

    @property
    def is_one_vertical_well(self) -> bool:
        """Whether the receivers lie on a vertical line, so that traveltimes depend on offset and depth alone."""
        array_width_m = np.ptp(self.position_m[:, :2], axis=0).max()
        volume_size_m = np.ptp(self.volume_m, axis=0).max()
        return bool(array_width_m < _VERTICAL_WELL_WIDTH * volume_size_m)

    def difference_from(self, site: Site, tables: Tables) -> str | None:
        """See `TrainedGeometry.difference_from`."""
        if difference := super().difference_from(site, tables):
            return difference
        has_lost_azimuth = self.oriented & np.isnan(site.receivers.azimuth_deg[self.rows(site)])
        return "the tools' azimuths were known, and now are not" if has_lost_azimuth.any() else None

    def anchor(self, s_samples: np.ndarray) -> np.ndarray:
        """The anchors (...,) of events, from their S arrivals (..., receivers) in network samples."""
        return np.rint(np.median(s_samples - self.moveout, axis=-1)).astype(int)

    def cut(self, traces: Traces, rows: np.ndarray, anchor: int, spare: int = 0) -> np.ndarray:
        """One window's motion (receivers, 3, samples) east, north and up, in units of each receiver's noise.

        Args:
            traces: hold the event.
            rows: from `rows`.
            anchor: the event's, in the traces.
            spare: further samples at either end, for shifting the window in training.
        """
        noise = traces.noise[rows]
        is_alive = noise > 0
        mean_noise = noise.sum(axis=1) / np.maximum(is_alive.sum(axis=1), 1)
        receiver_gain = np.divide(1, mean_noise, out=np.zeros_like(mean_noise), where=mean_noise > 0)
        channel_gain = receiver_gain[:, None] * is_alive

        starts = anchor + self.lead - spare
        window = cut(traces.filtered[rows], starts, int(self.length) + 2 * spare)
        motion = traces.axes[rows] @ (window * channel_gain[..., None])
        return np.clip(motion, -_MAX_AMPLITUDE, _MAX_AMPLITUDE)

    def features(self, motion: np.ndarray) -> np.ndarray:
        """The network's input (windows, channels, *shape), from motion (windows, receivers, 3, length)."""
        return self._running_covariance(motion) if self.raw_shape is None else self._raw_gather(motion)

    def _raw_gather(self, motion: np.ndarray) -> np.ndarray:
        """One channel of traces over their largest amplitude, as in the papers.

        They are the verticals, and below them the oriented horizontals if there are rows enough. Traces are repeated
        to fill the rows, and interpolated to fill the columns.
        """
        rows, columns = self.shape
        east, north, up = np.moveaxis(motion, 2, 0)
        gather = np.concatenate([up, east[:, self.oriented], north[:, self.oriented]], axis=1)
        if gather.shape[1] > rows:
            gather = up
        gather = fft.irfft(fft.rfft(gather), columns)
        peak = np.abs(gather).max(axis=(1, 2), keepdims=True)
        normalized = gather / (peak + TINY)
        trace_of_row = np.arange(rows) * gather.shape[1] // rows
        return normalized[:, None, trace_of_row].astype(np.float32)

    def _running_covariance(self, motion: np.ndarray) -> np.ndarray:
        """Six channels of the motion's running covariance, which keeps time and direction but not polarity."""
        windows, receivers, _, length = motion.shape
        sample_centres = np.arange(length) + 0.5
        column_of_sample = sample_centres[:, None] * SAMPLES / length - 0.5
        triangles = np.maximum(1 - np.abs(column_of_sample - np.arange(SAMPLES)), 0)
        pooling = (triangles * SAMPLES / length).astype(np.float32)  # (samples, columns)

        def pooled(product: np.ndarray) -> np.ndarray:
            return (product.reshape(-1, length) @ pooling).reshape(windows, receivers, SAMPLES)

        east, north, up = np.moveaxis(compress(motion), 2, 0)
        east_power = pooled(east * east)
        north_power = pooled(north * north)
        up_power = pooled(up * up)
        power = east_power + north_power + up_power
        vertical_excess = 2 * up_power - east_power - north_power
        azimuthal_terms = (
            east_power - north_power,
            2 * pooled(east * north),
            2 * pooled(east * up),
            2 * pooled(north * up),
        )
        channels = [power, vertical_excess]
        channels += [term * self.oriented[:, None] for term in azimuthal_terms]

        amplitude = np.sqrt(power + np.float32(_POWER_FLOOR))
        features = np.zeros((windows, len(channels), ROWS, SAMPLES), np.float32)
        features[:, :, :receivers] = np.stack(channels, axis=1) / amplitude[:, None]
        return features
