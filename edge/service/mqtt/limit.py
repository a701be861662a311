"""The largest packet that a broker takes. MQTT 5 lets it say so, but many brokers only refuse or hang up."""

import math
import time

_SHRINK = 0.7  # of a size that was too large, which is tried next
_MOST_HANG_UPS = 2  # sessions in a row that end with a packet in flight, after which its size is taken for the cause
_ALWAYS_FITS_BYTES = 512  # no broker's limit is lower
_ESTIMATE_LIFE_S = 600.0  # so that a limit which has been raised, or was wrongly estimated, does not last


class SizeLimit:
    """The stated limit, and one that is estimated from the broker's behaviour. Sizes are of packets, in bytes."""

    def __init__(self) -> None:
        self.stated = math.inf
        self._estimate = math.inf
        self._estimated_at = -math.inf  # monotonic
        self._largest_accepted = 0
        self._hang_ups = 0  # in a row
        self._hang_up_size = 0  # of the largest packet in flight at the last of them

    @property
    def bytes(self) -> float:
        """The largest size that is worth trying."""
        is_estimate_valid = time.monotonic() - self._estimated_at < _ESTIMATE_LIFE_S
        return min(self.stated, self._estimate) if is_estimate_valid else self.stated

    def note_accepted(self, size: int) -> None:
        """The broker has taken a packet."""
        self._largest_accepted = max(self._largest_accepted, size)
        if size >= self._hang_up_size:
            self._hang_ups = 0

    def note_refused(self, size: float) -> None:
        """The broker has said that a packet is too large."""
        if self._largest_accepted >= size:  # the limit has been lowered
            self._largest_accepted = 0
        smaller = min(self.bytes, _SHRINK * size)
        self._estimate = max(smaller, self._largest_accepted, _ALWAYS_FITS_BYTES)
        self._estimated_at = time.monotonic()
        self._hang_ups = 0

    def note_hang_up(self, size: int) -> bool:
        """The broker has ended a short session, with a packet of this size the largest in flight.

        Returns:
            Whether that size could be the cause.
        """
        may_be_cause = size > _ALWAYS_FITS_BYTES
        self._hang_ups = self._hang_ups + 1 if may_be_cause else 0
        self._hang_up_size = size
        if self._hang_ups >= _MOST_HANG_UPS:
            self.note_refused(size)
        return may_be_cause
