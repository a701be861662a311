"""What is needed to condition a site's channels, which is less than is needed to locate."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from edge.catalogue.records import Pick
from edge.site import band
from edge.site.channels import ChannelMap
from edge.site.instruments import Instruments
from edge.site.settings import Sensor
from edge.site.site import Receivers, Site
from firmware_bridge.frames import NS

_CONTEXT = 1200  # network samples on either side of an event's picks


@dataclass(frozen=True)
class Array:
    """Receivers, their wiring and their band."""

    receivers: Receivers
    band_hz: tuple[float, float]
    sensor: Sensor = field(default_factory=Sensor)
    aliases: dict[str, str] = field(default_factory=dict)
    instruments: Instruments = field(default_factory=Instruments)

    @classmethod
    def of_site(cls, site: Site) -> "Array":
        """As a site file describes it."""
        return cls(
            site.receivers, site.settings.signal.band_hz, site.settings.sensor, site.settings.channels, site.instruments
        )

    @property
    def rate_hz(self) -> float:
        """The rate at which the networks see it."""
        return band.grid_rate_hz(self.band_hz) / band.DECIMATION

    def channel_map(self) -> ChannelMap:
        """A map that has met no channel yet."""
        sensors = {
            name: list(dict.fromkeys((e.location, e.code[:-1]) for e in its))
            for name, its in self.instruments.epochs.items()
        }
        ranked = {name: [code for _, code in its] for name, its in sensors.items() if len(its) > 1}
        return ChannelMap(self.receivers.names, self.sensor, self.aliases, ranked)

    def span_ns(self, picks: Sequence[Pick]) -> tuple[int, int]:
        """The start and end of an excerpt that holds these picks, and enough around them to measure the noise."""
        times, margin = [pick.time_ns for pick in picks], round(_CONTEXT / self.rate_hz * NS)
        return min(times) - margin, max(times) + margin


def default_band(rate_hz: float) -> tuple[float, float]:
    """30 to 350 Hz, moved down for rates below 1 kHz and up for those above 4 kHz."""
    high = max(min(350.0, 0.35 * rate_hz), 0.0875 * rate_hz)
    return high * 30 / 350, high
