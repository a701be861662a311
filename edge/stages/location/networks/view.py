"""What a waveform locator sees of a site. Training and the box share it."""

from dataclasses import dataclass, fields

import numpy as np

from edge.site.array import Array
from edge.site.band import compress
from edge.site.site import Site
from edge.site.tables import Tables, lattice
from edge.site.velocity import P, S
from edge.stages.conditioning.traces import Traces, cut

SAMPLES = 64  # columns of a network's input
ROWS = 16  # and its rows; of more receivers than this, an even spread is used
MARGIN = 16  # network samples around the earliest P and the latest S
_MOVED_M = 1.0
_STALE = 0.02  # share by which traveltimes may change before a locator is out of date
_PREFIX = "view."


def _corners(box_m: np.ndarray) -> np.ndarray:
    return np.where(np.indices((2, 2, 2)).reshape(3, -1).T, box_m[1], box_m[0])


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

    @classmethod
    def of_site(cls, site: Site, tables: Tables) -> "View":
        """With a window that holds P and S from anywhere in the volume."""
        receivers, volume = site.receivers, site.volume_m
        used = np.unique(np.linspace(0, len(receivers.names) - 1, ROWS).round().astype(int))
        points = np.vstack(
            [volume.mean(axis=0), _corners(volume), lattice(volume, np.ptp(volume, axis=0).max() / 8)[0]]
        )
        seconds = tables.times(points)[..., used]
        times = seconds * Array.of_site(site).rate_hz
        moveout = times[0, S] - np.median(times[0, S])
        times -= np.median(times[:, S] - moveout, axis=1)[:, None, None]
        lead = np.floor(times[:, P].min(axis=0)).astype(int) - MARGIN
        length = SAMPLES * int(np.ceil(((times[:, S] - lead).max() + MARGIN) / SAMPLES))
        where = (np.array(receivers.names)[used], receivers.position_m[used], np.isfinite(receivers.azimuth_deg[used]))
        band_hz = np.array(site.settings.signal.band_hz)
        return cls(*where, volume, site.reach_m, band_hz, seconds[1:9], moveout, lead, np.array(length))

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "View":
        """The inverse of `arrays`. Raises KeyError."""
        return cls(**{field.name: arrays[_PREFIX + field.name] for field in fields(cls)})

    def arrays(self) -> dict[str, np.ndarray]:
        """As a bundle stores it."""
        return {_PREFIX + field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def in_one_well(self) -> bool:
        """Whether the receivers lie on a vertical line, so that traveltimes depend on offset and depth alone."""
        return bool(np.ptp(self.position_m[:, :2], axis=0).max() < 0.02 * np.ptp(self.volume_m, axis=0).max())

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
        change = np.abs(tables.times(_corners(self.volume_m))[..., rows] - self.corner_s).mean() / self.corner_s.mean()
        return f"the traveltimes have changed by {change:.0%}" if change > _STALE else None

    def anchor(self, s_at: np.ndarray) -> np.ndarray:
        """From S arrivals (..., receivers) in network samples."""
        return np.rint(np.median(s_at - self.moveout, axis=-1)).astype(int)

    def cut(self, traces: Traces, rows: np.ndarray, anchor: int, spare: int = 0) -> np.ndarray:
        """Motion (receivers, 3, length + 2 spare) east, north and up, in units of each receiver's noise."""
        noise = traces.noise[rows]
        level = noise.sum(axis=1) / np.maximum((noise > 0).sum(axis=1), 1)
        gain = np.divide(1, level, out=np.zeros_like(level), where=level > 0)[:, None] * (noise > 0)
        window = cut(traces.filtered[rows], anchor + self.lead - spare, int(self.length) + 2 * spare) * gain[..., None]
        return np.clip(traces.axes[rows] @ window, -1e5, 1e5)

    def features(self, motion: np.ndarray) -> np.ndarray:
        """Network input (windows, 6, ROWS, SAMPLES) from motion (windows, receivers, 3, length).

        It is the running covariance of the motion, which keeps time and direction but not polarity.
        """
        count, receivers, _, length = motion.shape
        pool = np.maximum(
            1 - np.abs((np.arange(length) + 0.5)[:, None] * SAMPLES / length - 0.5 - np.arange(SAMPLES)), 0
        )
        pool = (pool * SAMPLES / length).astype(np.float32)
        east, north, up = np.moveaxis(compress(motion), 2, 0)
        pairs = ((east, east), (north, north), (up, up), (east, north), (east, up), (north, up))
        ee, nn, zz, en, ez, nz = (((a * b).reshape(-1, length) @ pool).reshape(count, receivers, -1) for a, b in pairs)
        power, known = ee + nn + zz, self.oriented[:, None]
        parts = (power, 2 * zz - ee - nn, (ee - nn) * known, 2 * en * known, 2 * ez * known, 2 * nz * known)
        features = np.zeros((count, 6, ROWS, SAMPLES), np.float32)
        features[:, :, :receivers] = np.stack(parts, axis=1) / np.sqrt(power + np.float32(0.01))[:, None]
        return features
