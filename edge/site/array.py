"""What is needed to condition a site's channels, which is less than is needed to locate."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from edge.catalogue.records import Pick
from edge.site import band
from edge.site.channel_map import ChannelMap
from edge.site.channel_table import COMPONENTS, PRESSURE, VERTICAL, ChannelTable
from edge.site.instruments import Instruments
from edge.site.settings import Sensor, Signal
from edge.site.site import Receivers, Site
from firmware_bridge.frames import NS, Channel

_MARGIN = 1200  # network samples on either side of an event's picks; enough to measure the noise
_HIGHEST_TOP = 0.35  # of the sampling rate: the top of a default band stays clear of the anti-alias filter
_LOWEST_TOP = 0.0875  # of the sampling rate: a recording so much faster than the band was made for higher frequencies


@dataclass(frozen=True)
class Array:
    """Receivers, their channels and their band."""

    receivers: Receivers
    band_hz: tuple[float, float]
    sensor: Sensor = field(default_factory=Sensor)
    aliases: dict[str, str] = field(default_factory=dict)  # the site file's [channels]
    instruments: Instruments = field(default_factory=Instruments)
    recorded_channels: tuple[Channel, ...] = ()  # all those of the data, if they are known in advance
    vertical_only: frozenset[str] = frozenset()  # failing that, the receivers that will deliver no horizontals

    @classmethod
    def of_site(cls, site: Site) -> "Array":
        """The array that a site file describes."""
        settings = site.settings
        return cls(
            receivers=site.receivers,
            band_hz=settings.signal.band_hz,
            sensor=settings.sensor,
            aliases=settings.channels,
            instruments=site.instruments,
            recorded_channels=site.recorded_channels,
            vertical_only=site.vertical_only,
        )

    @property
    def rate_hz(self) -> float:
        """The sampling rate at which the networks see it."""
        return band.grid_rate_hz(self.band_hz) / band.DECIMATION

    @cached_property
    def channel_table(self) -> ChannelTable:
        """The recorded channels, if they are known. Otherwise, all that a receiver may deliver."""
        return self._recorded_table() if self.recorded_channels else self._expected_table()

    def channel_map(self) -> ChannelMap:
        """A new map onto the table of channels, which has met only the recorded channels."""
        channels = self._empty_map(self.channel_table)
        channels.assign(self.recorded_channels)
        return channels

    def span_ns(self, picks: Sequence[Pick]) -> tuple[int, int]:
        """The start and end of a time window that holds these picks, and enough around them to measure the noise."""
        return self.span_of_times_ns([pick.time_ns for pick in picks])

    def span_of_times_ns(self, times_ns: Sequence[int]) -> tuple[int, int]:
        """Likewise, for any times."""
        margin_ns = round(_MARGIN / self.rate_hz * NS)
        return min(times_ns) - margin_ns, max(times_ns) + margin_ns

    def _empty_map(self, table: ChannelTable) -> ChannelMap:
        return ChannelMap(table, self.sensor, self.aliases, self.instruments.ranked_sensors())

    def _recorded_table(self) -> ChannelTable:
        """Of all the channels that the receivers could have, those that the recording fills."""
        names = self.receivers.names
        possible = ChannelTable.uniform(names, range(PRESSURE + 1))
        rows = self._empty_map(possible).assign(self.recorded_channels)
        receivers = possible.receiver[rows].tolist()
        components = possible.component[rows].tolist()
        return ChannelTable(names, zip(receivers, components, strict=True))

    def _expected_table(self) -> ChannelTable:
        """Three components for each receiver, or one if it is known to have only a vertical."""
        channels = []
        for receiver, name in enumerate(self.receivers.names):
            components = [VERTICAL] if name in self.vertical_only else range(len(COMPONENTS))
            channels += [(receiver, component) for component in components]
        return ChannelTable(self.receivers.names, channels)


def default_band(rate_hz: float) -> tuple[float, float]:
    """The band for a sampling rate: 30 to 350 Hz, moved down for rates below 1 kHz and up for those above 4 kHz."""
    usual_low_hz, usual_high_hz = Signal().band_hz
    high_hz = min(usual_high_hz, _HIGHEST_TOP * rate_hz)
    high_hz = max(high_hz, _LOWEST_TOP * rate_hz)
    return high_hz * usual_low_hz / usual_high_hz, high_hz
