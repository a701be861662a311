"""Receivers and their instruments, from the channels of a StationXML file."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from calibration.sitefile.stationxml.document import number, read_document
from calibration.sitefile.stationxml.responses import read_response
from calibration.sitefile.times import parse_time
from edge.site.channels import component_of, endings_of, listed
from edge.site.geography import to_site
from edge.site.instruments import FOR_EVER_NS, Epoch, Instruments
from edge.site.settings import Anchor, Settings
from edge.site.site import Receivers, Site
from firmware_bridge.errors import RecordError, SiteError
from firmware_bridge.frames import MAX_RECEIVERS, MIN_RATE_HZ, natural_order

log = logging.getLogger("fracbox")
SAME_POSITION_M = 1.0
_SEISMIC = "HLPN"  # SEED's instrument codes, best first: high and low gain seismometers, geophones, accelerometers
_FARTHEST_DEG = 3.0  # from the anchor


@dataclass(frozen=True)
class _Listed:
    """A seismic <Channel>, on the globe."""

    station: str
    location: str
    code: str
    component: int
    span_ns: tuple[int, int]
    latitude: float
    longitude: float
    elevation_m: float  # of the sensor
    burial_m: float
    rate_hz: float
    azimuth_deg: float | None
    dip_deg: float | None
    element: Element


def _date(element: Element, key: str, default: int) -> int:
    if not (text := element.get(key, "").strip()):
        return default
    try:
        return parse_time(text if "T" in text else f"{text}T00:00")
    except ValueError:
        raise ValueError(f"line {element.get('line')}: {key} {text[:40]!r} is no date") from None


def _own_or_inherited(channel: Element, station: Element, child: str) -> float:
    for element in (channel, station):
        if (value := number(element, child)) is not None:
            return value
    raise ValueError(f"line {channel.get('line')}: the channel has no {child}")


def _sensor_elevation_m(channel: Element, station: Element, burial_m: float) -> float:
    """The standard makes a channel's elevation the sensor's. Many files repeat the ground's, which is the station's."""
    elevation_m = _own_or_inherited(channel, station, "Elevation")
    return elevation_m - burial_m if elevation_m == number(station, "Elevation") else elevation_m


def _seismic_channels(root: Element, settings: Settings) -> Iterator[_Listed]:
    for station in root.findall("Network/Station"):
        for channel in station.findall("Channel"):
            code = channel.get("code", "").strip()
            rate_hz = number(channel, "SampleRate") or np.inf
            named = component_of(code, endings_of(settings.sensor))
            if named is None or rate_hz < MIN_RATE_HZ or (len(code) == 3 and code[1] not in _SEISMIC):
                continue
            burial_m = number(channel, "Depth") or 0.0
            yield _Listed(
                station=station.get("code", "").strip(),
                location=channel.get("locationCode", "").strip().replace("--", ""),
                code=code,
                component=named[0],
                span_ns=(_date(channel, "startDate", -FOR_EVER_NS), _date(channel, "endDate", FOR_EVER_NS)),
                latitude=_own_or_inherited(channel, station, "Latitude"),
                longitude=_own_or_inherited(channel, station, "Longitude"),
                elevation_m=_sensor_elevation_m(channel, station, burial_m),
                burial_m=burial_m,
                rate_hz=rate_hz,
                azimuth_deg=number(channel, "Azimuth"),
                dip_deg=number(channel, "Dip"),
                element=channel,
            )


def _preference(channel: _Listed) -> tuple[int, float, str, str]:
    return _SEISMIC.find(channel.code[1:2]), -channel.rate_hz, channel.location, channel.code


def _wellhead(path: Path, channels: list[_Listed]) -> Anchor:
    """The origin of a site that has no anchor, if all its channels lie in one vertical well."""
    first = channels[0]
    if any((one.latitude, one.longitude) != (first.latitude, first.longitude) for one in channels):
        raise SiteError(f"{path}: StationXML needs an [anchor] in the site file, to say where east and north are zero")
    log.warning("%s: the site file has no [anchor], so east, north and depth are taken from the wellhead", path)
    return Anchor(latitude=first.latitude, longitude=first.longitude, elevation_m=first.elevation_m + first.burial_m)


def _epoch(channel: _Listed, anchor: Anchor) -> Epoch:
    east_m, north_m = to_site(anchor, np.array(channel.latitude), np.array(channel.longitude)).tolist()
    azimuth_deg = None if channel.azimuth_deg is None else (channel.azimuth_deg - anchor.grid_north_deg) % 360
    position_m = east_m, north_m, anchor.elevation_m - channel.elevation_m
    return Epoch(
        channel.location,
        channel.code,
        channel.component,
        *channel.span_ns,
        position_m,
        azimuth_deg,
        channel.dip_deg,
        read_response(channel.element),
    )


def _by_receiver(channels: list[_Listed], anchor: Anchor) -> dict[str, list[tuple[_Listed, Epoch]]]:
    """A station is one receiver, unless its location codes name sensors at different positions at one time."""
    stations: dict[str, list[tuple[_Listed, Epoch]]] = {}
    for channel in sorted(channels, key=_preference):
        stations.setdefault(channel.station, []).append((channel, _epoch(channel, anchor)))
    receivers: dict[str, list[tuple[_Listed, Epoch]]] = {}
    for station, pairs in stations.items():
        positions = {(e.location, e.position_m, e.start_ns, e.end_ns) for _, e in pairs}
        several = any(
            a[0] != b[0] and a[2] < b[3] and b[2] < a[3] and np.abs(np.subtract(a[1], b[1])).max() > SAME_POSITION_M
            for a in positions
            for b in positions
        )
        for channel, epoch in pairs:
            receivers.setdefault(f"{station}.{epoch.location}" if several else station, []).append((channel, epoch))
    return {name: receivers[name] for name in sorted(receivers, key=natural_order)}


def _near_anchor(path: Path, channels: list[_Listed], anchor: Anchor) -> list[_Listed]:
    """A network's file may hold stations far from the site."""
    shrink = np.cos(np.radians(anchor.latitude))
    near = [
        one
        for one in channels
        if np.hypot(one.latitude - anchor.latitude, shrink * ((one.longitude - anchor.longitude + 180) % 360 - 180))
        < _FARTHEST_DEG
    ]
    if not near:
        raise SiteError(f"{path}: no station is near the site's [anchor]; are its latitude and longitude swapped?")
    if far := {one.station for one in channels} - {one.station for one in near}:
        log.warning("%s: %d stations over %g degrees from the [anchor] are left out", path, len(far), _FARTHEST_DEG)
    return near


def read_stations(path: Path, settings: Settings, placed: bool = True) -> tuple[Receivers, Instruments]:
    """Receivers where they stood last. Raises SiteError.

    Unless `placed`, only the instruments are wanted, and the positions need no anchor.
    """
    try:
        channels = list(_seismic_channels(read_document(path), settings))
    except ValueError as error:
        raise SiteError(f"{path}, {error}; fix it, or export the file again") from error
    if not channels:
        raise SiteError(f"{path}: it lists no seismic channel; export it at the level of channels or responses")
    if any(abs(one.latitude) > 89.9 or not -180 <= one.longitude <= 360 for one in channels):
        raise SiteError(f"{path}: a latitude or longitude is not on the globe; give them in degrees")
    first = channels[0]
    anchor = settings.anchor or (
        _wellhead(path, channels) if placed else Anchor(latitude=first.latitude, longitude=first.longitude)
    )
    found = _by_receiver(_near_anchor(path, channels, anchor) if placed else channels, anchor)
    if placed and len(found) > MAX_RECEIVERS:
        raise SiteError(f"{path}: {len(found)} receivers, and the limit is {MAX_RECEIVERS}; export only the site's")
    instruments = Instruments({name: tuple(epoch for _, epoch in pairs) for name, pairs in found.items()})
    current = [min(pairs, key=lambda pair: _outside_ns(pair[1], FOR_EVER_NS)) for pairs in found.values()]
    names = tuple(found)
    receivers = Receivers(
        names=names,
        position_m=np.array([epoch.position_m for _, epoch in current]),
        azimuth_deg=np.array([instruments.azimuth_deg(name) for name in names]),
        tilt_deg=np.zeros((len(names), 2)),
        static_s=np.zeros((2, len(names))),
        wiring=instruments.last_wiring(names),
        burial_m=np.array([channel.burial_m for channel, _ in current]),
    )
    return receivers, instruments


def _outside_ns(epoch: Epoch, time_ns: int) -> int:
    return max(epoch.start_ns - time_ns, time_ns - epoch.end_ns + 1, 0)


def during(site: Site, start_ns: int, end_ns: int) -> Site:
    """The site with its receivers where StationXML puts them in a span of time. Raises RecordError if any moved."""
    if not site.instruments.epochs or site.settings.responses:
        return site
    names = site.receivers.names
    epochs = site.instruments.epochs
    positions_m = []
    moved = []
    for name in names:
        within = [epoch.position_m for epoch in epochs[name] if epoch.start_ns < end_ns and start_ns < epoch.end_ns]
        if within and np.ptp(within, axis=0).max() > SAME_POSITION_M:
            moved.append(name)
        positions_m.append(
            within[0] if within else min(epochs[name], key=lambda e: _outside_ns(e, start_ns)).position_m
        )
    if moved:
        raise RecordError(f"{listed(moved)} moved during the recording; process the times before and after apart")
    wiring = site.instruments.wiring(names, start_ns)
    return replace(site, receivers=replace(site.receivers, position_m=np.array(positions_m), wiring=wiring))
