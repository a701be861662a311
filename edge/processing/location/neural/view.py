"""What a waveform locator sees of a site. Training and the box share it."""

from dataclasses import dataclass, fields

import numpy as np
from numpy import fft

from edge.numerics import TINY
from edge.processing.waveforms.traces import Traces, cut
from edge.site.array import Array
from edge.site.band import compress
from edge.site.site import Site
from edge.site.tables import Tables, lattice
from edge.site.velocity import P, S

SAMPLES = 64  # columns of a small network's input
ROWS = 16  # and its rows; of more receivers than this, an even spread is used
MARGIN = 16  # network samples around the earliest P and the latest S
_MOVED_M = 1.0
_STALE = 0.02  # share by which traveltimes may change before a locator is out of date
_ONE_WELL = 0.02  # of the volume's size: receivers that lie within it sideways count as one vertical line
_LATTICE_STEPS = 8  # along the volume's longest side, for the trial sources that size the window
_RAW_MULTIPLE = 128  # of a raw gather's columns, so that every network can halve them often enough
_LOUDEST = 1e5  # times the noise; squares stay finite in single precision
_POWER_FLOOR = 0.01  # where noise has a power of about 1
_PREFIX = "view."


def _corners(box_m: np.ndarray) -> np.ndarray:
    return np.where(np.indices((2, 2, 2)).reshape(3, -1).T, box_m[1], box_m[0])


def _rounded_up(value: float, multiple: int) -> int:
    return multiple * int(np.ceil(value / multiple))


@dataclass(frozen=True)
class View:
    """A window is placed by one time, its anchor; nothing of the event's own moveout goes into the cut."""

    names: np.ndarray  # (receivers,), of those in use
    position_m: np.ndarray  # (receivers, 3)
    oriented: np.ndarray  # (receivers,): whether the azimuth is known
    volume_m: np.ndarray  # (2, 3)
    reach_m: np.ndarray  # (2, 3), which a network's output spans
    band_hz: np.ndarray  # (2,)
    corner_s: np.ndarray  # (8, 2, receivers), traveltimes from the volume's corners
    moveout: np.ndarray  # (receivers,): network samples from the anchor to S, for the volume's middle
    lead: np.ndarray  # (receivers,): and from the anchor to the start of the window
    length: np.ndarray  # (), network samples
    raw_shape: np.ndarray | None = None  # (2,): the rows and columns of a gather of raw traces, if it sees those

    @classmethod
    def of_site(cls, site: Site, tables: Tables, raw_shape: tuple[int, int] | None = None) -> "View":
        """With a window that holds P and S from anywhere in the volume.

        With `raw_shape` it shows raw traces, in more columns than that if the window has more samples.
        """
        receivers, volume_m = site.receivers, site.volume_m
        rows = raw_shape[0] if raw_shape else ROWS
        used = np.unique(np.linspace(0, len(receivers.names) - 1, rows).round().astype(int))

        trials_m, _ = lattice(volume_m, np.ptp(volume_m, axis=0).max() / _LATTICE_STEPS)
        corners_m = _corners(volume_m)
        seconds = tables.times(np.vstack([volume_m.mean(axis=0), corners_m, trials_m]))[..., used]
        times = seconds * Array.of_site(site).rate_hz
        moveout = times[0, S] - np.median(times[0, S])
        anchors = np.median(times[:, S] - moveout, axis=1)
        times -= anchors[:, None, None]
        lead = np.floor(times[:, P].min(axis=0)).astype(int) - MARGIN
        length = _rounded_up((times[:, S] - lead).max() + MARGIN, SAMPLES)

        return cls(
            names=np.array(receivers.names)[used],
            position_m=receivers.position_m[used],
            oriented=np.isfinite(receivers.azimuth_deg[used]),
            volume_m=volume_m,
            reach_m=site.reach_m,
            band_hz=np.array(site.settings.signal.band_hz),
            corner_s=seconds[1 : 1 + len(corners_m)],
            moveout=moveout,
            lead=lead,
            length=np.array(length),
            raw_shape=np.array([rows, max(raw_shape[1], _rounded_up(length, _RAW_MULTIPLE))]) if raw_shape else None,
        )

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "View":
        """The inverse of `arrays`. Raises KeyError."""
        needed = {field.name: arrays[_PREFIX + field.name] for field in fields(cls) if field.name != "raw_shape"}
        return cls(**needed, raw_shape=arrays.get(_PREFIX + "raw_shape"))

    def arrays(self) -> dict[str, np.ndarray]:
        """As a bundle stores it."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {_PREFIX + name: value for name, value in values.items() if value is not None}

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of a network's input."""
        rows, columns = (ROWS, SAMPLES) if self.raw_shape is None else self.raw_shape.tolist()
        return rows, columns

    @property
    def in_one_well(self) -> bool:
        """Whether the receivers lie on a vertical line, so that traveltimes depend on offset and depth alone."""
        sideways_m = np.ptp(self.position_m[:, :2], axis=0).max()
        return bool(sideways_m < _ONE_WELL * np.ptp(self.volume_m, axis=0).max())

    def rows(self, site: Site) -> np.ndarray:
        """Where a site that fits lists these receivers."""
        return np.array([site.receivers.names.index(name) for name in self.names.tolist()])

    def misfit(self, site: Site, tables: Tables) -> str | None:
        """How a site differs from the one that was trained for."""
        if missing := sorted(set(self.names.tolist()) - set(site.receivers.names)):
            return f"the site has no receiver {missing[0]}"
        rows = self.rows(site)
        moved = np.linalg.norm(site.receivers.position_m[rows] - self.position_m, axis=1)
        if moved.max() > _MOVED_M:
            return f"receiver {self.names[moved.argmax()]} is {moved.max():.0f} m from where it was"
        if np.abs(site.volume_m - self.volume_m).max() > _MOVED_M:
            return "the volume differs"
        if not np.allclose(site.settings.signal.band_hz, self.band_hz):
            return "the band differs"
        if (self.oriented & np.isnan(site.receivers.azimuth_deg[rows])).any():
            return "the tools' azimuths were known, and now are not"
        corner_s = tables.times(_corners(self.volume_m))[..., rows]
        change = np.abs(corner_s - self.corner_s).mean() / self.corner_s.mean()
        return f"the traveltimes have changed by {change:.0%}" if change > _STALE else None

    def anchor(self, s_at: np.ndarray) -> np.ndarray:
        """From S arrivals (..., receivers) in network samples."""
        return np.rint(np.median(s_at - self.moveout, axis=-1)).astype(int)

    def cut(self, traces: Traces, rows: np.ndarray, anchor: int, spare: int = 0) -> np.ndarray:
        """Motion (receivers, 3, length + 2 spare) east, north and up, in units of each receiver's noise."""
        noise = traces.noise[rows]
        alive = noise > 0
        level = noise.sum(axis=1) / np.maximum(alive.sum(axis=1), 1)
        gain = np.divide(1, level, out=np.zeros_like(level), where=level > 0)[:, None] * alive
        window = cut(traces.filtered[rows], anchor + self.lead - spare, int(self.length) + 2 * spare)
        motion = traces.axes[rows] @ (window * gain[..., None])
        return np.clip(motion, -_LOUDEST, _LOUDEST)

    def features(self, motion: np.ndarray) -> np.ndarray:
        """Network input (windows, channels, *shape) from motion (windows, receivers, 3, length)."""
        return self._covariance(motion) if self.raw_shape is None else self._raw(motion)

    def _raw(self, motion: np.ndarray) -> np.ndarray:
        """One channel of traces over their largest amplitude, as in the papers.

        They are the verticals, and below them the oriented horizontals if there are rows enough. Traces are repeated
        to fill the rows, and interpolated to fill the columns.
        """
        rows, columns = self.shape
        east, north, up = np.moveaxis(motion, 2, 0)
        traces = np.concatenate([up, east[:, self.oriented], north[:, self.oriented]], axis=1)
        if traces.shape[1] > rows:
            traces = up
        traces = fft.irfft(fft.rfft(traces), columns)
        largest = np.abs(traces).max(axis=(1, 2), keepdims=True)
        shown = np.arange(rows) * traces.shape[1] // rows
        return (traces / (largest + TINY))[:, None, shown].astype(np.float32)

    def _covariance(self, motion: np.ndarray) -> np.ndarray:
        """Six channels of the motion's running covariance, which keeps time and direction but not polarity."""
        count, receivers, _, length = motion.shape
        column = (np.arange(length) + 0.5)[:, None] * SAMPLES / length - 0.5  # where each sample falls
        triangles = np.maximum(1 - np.abs(column - np.arange(SAMPLES)), 0)
        pooling = (triangles * SAMPLES / length).astype(np.float32)

        def mean(product: np.ndarray) -> np.ndarray:
            return (product.reshape(-1, length) @ pooling).reshape(count, receivers, SAMPLES)

        east, north, up = np.moveaxis(compress(motion), 2, 0)
        east_power, north_power, up_power = mean(east * east), mean(north * north), mean(up * up)
        power = east_power + north_power + up_power
        steepness = 2 * up_power - east_power - north_power
        by_azimuth = (east_power - north_power, 2 * mean(east * north), 2 * mean(east * up), 2 * mean(north * up))
        channels = [power, steepness, *(part * self.oriented[:, None] for part in by_azimuth)]

        amplitude = np.sqrt(power + np.float32(_POWER_FLOOR))
        features = np.zeros((count, len(channels), ROWS, SAMPLES), np.float32)
        features[:, :, :receivers] = np.stack(channels, axis=1) / amplitude[:, None]
        return features
