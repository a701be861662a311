"""The instrument response of a sensor and its digitizer, from ground velocity to counts."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np


@lru_cache(maxsize=64)
def _oscillator_poles(natural_hz: float, damping: float) -> tuple[complex, ...]:
    omega = 2 * np.pi * natural_hz
    return tuple(map(complex, np.roots([1, 2 * damping * omega, omega**2])))


@dataclass(frozen=True)
class Response:
    """Counts per m/s: `scale` times the product of (s - zero) over that of (s - pole), with s = 2 pi i f."""

    scale: float
    zeros: tuple[complex, ...] = ()  # in radians per second
    poles: tuple[complex, ...] = ()  # in radians per second
    lowest_hz: float = 0.0  # the response is not known below this

    @classmethod
    def of_velocity(cls, counts_per_m_s: float, natural_hz: float | None = None, damping: float = 0.7) -> "Response":
        """The response of a geophone or a broadband seismometer.

        Args:
            counts_per_m_s: its sensitivity well above the natural frequency.
            natural_hz: its natural frequency; None for a flat response.
            damping: as a fraction of critical.
        """
        if natural_hz is None:
            return cls(counts_per_m_s)
        return cls(counts_per_m_s, (0j, 0j), _oscillator_poles(natural_hz, damping))

    @classmethod
    def of_acceleration(cls, counts_per_m_s2: float) -> "Response":
        """The response of an accelerometer that is flat down to zero frequency."""
        return cls(counts_per_m_s2, (0j,))

    @property
    def is_flat_in_acceleration(self) -> bool:
        """Whether it is a response that `of_acceleration` gives."""
        return self.zeros == (0j,) and not self.poles

    def at(self, frequency_hz: np.ndarray | float) -> np.ndarray:
        """The complex gain at frequencies above zero."""
        s = 2j * np.pi * np.asarray(frequency_hz, float)[..., None]
        numerator = np.prod(s - np.array(self.zeros), axis=-1)
        denominator = np.prod(s - np.array(self.poles), axis=-1)
        return self.scale * numerator / denominator

    def known_at(self, frequency_hz: np.ndarray) -> np.ndarray:
        """The complex gain, but infinite below `lowest_hz`, so that dividing by it removes those frequencies."""
        return np.where(frequency_hz >= self.lowest_hz, self.at(frequency_hz), np.inf)
