"""What a sensor and its digitizer make of ground velocity."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Response:
    """Counts per m/s: `scale` times the product of (s - zero) over that of (s - pole), with s = 2 pi i f."""

    scale: float
    zeros: tuple[complex, ...] = ()  # in radians per second
    poles: tuple[complex, ...] = ()
    lowest_hz: float = 0.0  # below this, nothing is known of it

    @classmethod
    def of_velocity(cls, counts_per_m_s: float, natural_hz: float | None = None, damping: float = 0.7) -> "Response":
        """A geophone or a broadband seismometer; with no natural frequency it is flat."""
        if natural_hz is None:
            return cls(counts_per_m_s)
        omega = 2 * np.pi * natural_hz
        poles = np.roots([1, 2 * damping * omega, omega**2])
        return cls(counts_per_m_s, (0j, 0j), tuple(map(complex, poles)))

    @classmethod
    def of_acceleration(cls, counts_per_m_s2: float) -> "Response":
        """An accelerometer that is flat down to zero frequency."""
        return cls(counts_per_m_s2, (0j,))

    def at(self, frequency_hz: np.ndarray | float) -> np.ndarray:
        """The complex gain at frequencies above zero."""
        s = 2j * np.pi * np.asarray(frequency_hz, float)[..., None]
        return self.scale * np.prod(s - np.array(self.zeros), axis=-1) / np.prod(s - np.array(self.poles), axis=-1)
