"""QuakeML 1.2."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from edge.catalogue.arrays import covariance
from edge.catalogue.mechanisms import NodalPlane, auxiliary_plane, has_tensor, source_type, unit_tensor
from edge.catalogue.records import Event, FocalMechanism, Origin, Pick
from edge.processing.magnitude.source import moment_n_m
from edge.site.geography import to_globe
from edge.site.settings import Anchor
from firmware_bridge.errors import SiteError
from firmware_bridge.frames import iso

_HEAD = (
    '<?xml version="1.0" encoding="UTF-8"?>\n'
    '<q:quakeml xmlns:q="http://quakeml.org/xmlns/quakeml/1.2" xmlns="http://quakeml.org/xmlns/bed/1.2">\n'
    '<eventParameters publicID="smi:local/fracbox">\n'
)
_TAIL = "</eventParameters>\n</q:quakeml>\n"
_DEGREE_M = 111_195.0  # of a great circle
_DEGREE_DECIMALS = 9  # a tenth of a millimetre
_LONGEST_STATION_CODE = 8  # that the schema allows
_ONE_SIGMA_ELLIPSE_PERCENT = 39.3  # the probability within it
_MAGNITUDE_IDS = {"Mw": "magnitude", "ML": "magnitude/local"}  # of the types that are written
_POLARITIES = {1: "positive", -1: "negative"}
_TENSOR_ELEMENTS = {"Mrr": (0, 0), "Mtt": (1, 1), "Mpp": (2, 2), "Mrt": (0, 1), "Mrp": (0, 2), "Mtp": (1, 2)}
_MOMENT_DIGITS = 5


def _printable(text: str) -> str:
    return text if text.isprintable() else "".join(filter(str.isprintable, text))


def _add_texts(parent: Element, **values: object) -> None:
    """Add a child for each value that is not None, with the keyword as its tag."""
    for tag, value in values.items():
        if value is not None:
            SubElement(parent, tag).text = _printable(str(value))


def _add_quantity(parent: Element, tag: str, value: object, uncertainty: float | None = None) -> None:
    _add_texts(SubElement(parent, tag), value=value, uncertainty=uncertainty)


def _add_error_ellipse(parent: Element, covariance_m2: np.ndarray, anchor: Anchor) -> None:
    variances_m2, axes = np.linalg.eigh(covariance_m2[:2, :2])
    minor_m, major_m = np.sqrt(variances_m2.clip(0)).round(2)
    grid_azimuth_deg = np.degrees(np.arctan2(*axes[:, 1]))
    azimuth_deg = (grid_azimuth_deg + anchor.grid_north_deg) % 180
    _add_texts(
        SubElement(parent, "originUncertainty"),
        minHorizontalUncertainty=minor_m,
        maxHorizontalUncertainty=major_m,
        azimuthMaxHorizontalUncertainty=round(azimuth_deg, 1),
        preferredDescription="uncertainty ellipse",
        confidenceLevel=_ONE_SIGMA_ELLIPSE_PERCENT,
    )


def _add_hypocentre(parent: Element, origin: Origin, sigmas_m: list[float], anchor: Anchor) -> None:
    """The horizontal errors are written only if all three are known."""
    east_m, north_m, depth_m = origin.position_m
    sigma_east_m, sigma_north_m, sigma_depth_m = sigmas_m
    latitude, longitude = to_globe(anchor, east_m, north_m)
    sigma_latitude = None
    sigma_longitude = None
    if all(map(math.isfinite, sigmas_m)):
        sigma_latitude = sigma_north_m / _DEGREE_M
        sigma_longitude = float(sigma_east_m / _DEGREE_M / np.cos(np.radians(latitude)))
    below_sea_level_m = round(depth_m - anchor.elevation_m, 3)
    _add_quantity(parent, "time", iso(origin.time_ns))
    _add_quantity(parent, "latitude", round(latitude, _DEGREE_DECIMALS), sigma_latitude)
    _add_quantity(parent, "longitude", round(longitude, _DEGREE_DECIMALS), sigma_longitude)
    _add_quantity(parent, "depth", below_sea_level_m, sigma_depth_m if math.isfinite(sigma_depth_m) else None)


def _all_picks(event: Event) -> list[Pick]:
    """Its picks, and after them each second S wave as a pick of the phase SH or SV."""
    seconds = [pick.second for pick in event.picks if pick.second]
    return [*event.picks, *(replace(pick, phase=pick.wave or "S2") for pick in seconds)]


def _add_origin(parent: Element, event: Event, origin: Origin, event_uri: str, anchor: Anchor) -> None:
    element = SubElement(parent, "origin", publicID=f"{event_uri}/origin")
    covariance_m2 = covariance(origin)
    _add_hypocentre(element, origin, np.sqrt(covariance_m2.diagonal()).tolist(), anchor)
    _add_texts(
        SubElement(element, "quality"), usedPhaseCount=len(_all_picks(event)), standardError=origin.quality.rms_s
    )
    if np.isfinite(covariance_m2).all():
        _add_error_ellipse(element, covariance_m2, anchor)
    if "reviewed" in event.flags:
        _add_texts(element, evaluationMode="manual", evaluationStatus="reviewed")
    else:
        _add_texts(element, evaluationMode="automatic", evaluationStatus="preliminary")
    for number, pick in enumerate(_all_picks(event)):
        arrival = SubElement(element, "arrival", publicID=f"{event_uri}/arrival/{number}")
        _add_texts(arrival, pickID=f"{event_uri}/pick/{number}", phase=pick.phase, timeResidual=pick.residual_s)
    _add_texts(parent, preferredOriginID=f"{event_uri}/origin")


def _add_magnitudes(parent: Element, event: Event, event_uri: str) -> None:
    for magnitude in event.magnitudes:
        if magnitude_id := _MAGNITUDE_IDS.get(magnitude.magnitude_type):
            element = SubElement(parent, "magnitude", publicID=f"{event_uri}/{magnitude_id}")
            _add_quantity(element, "mag", magnitude.value, magnitude.sigma)
            _add_texts(element, type=magnitude.magnitude_type)
    if event.mw is not None:
        _add_texts(parent, preferredMagnitudeID=f"{event_uri}/{_MAGNITUDE_IDS['Mw']}")


def _spherical_tensor(mechanism: FocalMechanism, anchor: Anchor) -> np.ndarray:
    """The tensor (3, 3) of unit moment on QuakeML's axes r, theta and phi: up, true south and true east."""
    turn = np.radians(anchor.grid_north_deg)
    up = [0, 0, -1]
    south = [-np.cos(turn), np.sin(turn), 0]
    east = [np.sin(turn), np.cos(turn), 0]
    axes = np.array([up, south, east])
    return axes @ unit_tensor(mechanism) @ axes.T


def _add_moment_tensor(
    parent: Element, mechanism: FocalMechanism, mw: float | None, event_uri: str, anchor: Anchor
) -> None:
    """In newton metres, by the moment magnitude. With none, the tensor has a moment of one, and a comment says so."""
    element = SubElement(parent, "momentTensor", publicID=f"{event_uri}/momentTensor")
    _add_texts(element, derivedOriginID=f"{event_uri}/origin")
    scalar_n_m = 1.0
    if mw is None:
        _add_texts(SubElement(element, "comment"), text="the moment is not known, so the tensor is normalised")
    else:
        scalar_n_m = moment_n_m(mw)
        _add_texts(element, momentMagnitudeID=f"{event_uri}/{_MAGNITUDE_IDS['Mw']}")
        _add_quantity(element, "scalarMoment", f"{scalar_n_m:.{_MOMENT_DIGITS}g}")

    tensor_n_m = scalar_n_m * _spherical_tensor(mechanism, anchor)
    components = SubElement(element, "tensor")
    for tag, index in _TENSOR_ELEMENTS.items():
        _add_quantity(components, tag, f"{tensor_n_m[index]:.{_MOMENT_DIGITS}g}")
    shares = source_type(mechanism)
    _add_texts(element, doubleCouple=shares.double_couple, clvd=abs(shares.clvd), iso=abs(shares.isotropic))


def _add_nodal_planes(parent: Element, mechanism: FocalMechanism, anchor: Anchor) -> None:
    """Their strikes are from true north."""
    element = SubElement(parent, "nodalPlanes")
    stated = NodalPlane(mechanism.strike_deg, mechanism.dip_deg, mechanism.rake_deg)
    for tag, plane in ("nodalPlane1", stated), ("nodalPlane2", auxiliary_plane(mechanism)):
        angles = SubElement(element, tag)
        _add_quantity(angles, "strike", round((plane.strike_deg + anchor.grid_north_deg) % 360, 1))
        _add_quantity(angles, "dip", plane.dip_deg)
        _add_quantity(angles, "rake", plane.rake_deg)


def _add_mechanism(parent: Element, event: Event, event_uri: str, anchor: Anchor) -> None:
    """The event's origin must have been written."""
    mechanism = event.mechanism
    if mechanism is None:
        return
    element = SubElement(parent, "focalMechanism", publicID=f"{event_uri}/focalMechanism")
    _add_texts(element, triggeringOriginID=f"{event_uri}/origin")
    _add_nodal_planes(element, mechanism, anchor)
    if mechanism.uncertainty_deg is not None:
        _add_texts(SubElement(element, "comment"), text=f"uncertainty: {mechanism.uncertainty_deg} degrees")
    if has_tensor(mechanism):
        _add_moment_tensor(element, mechanism, event.mw, event_uri, anchor)
    _add_texts(parent, preferredFocalMechanismID=f"{event_uri}/focalMechanism")


def _add_pick(parent: Element, pick: Pick, pick_uri: str) -> None:
    """A station's name that is too long keeps its end, and is given whole in a comment."""
    element = SubElement(parent, "pick", publicID=pick_uri)
    _add_quantity(element, "time", iso(pick.time_ns), pick.sigma_s)
    station = _printable(pick.station)
    SubElement(element, "waveformID", networkCode="XX", stationCode=station[-_LONGEST_STATION_CODE:])
    if len(station) > _LONGEST_STATION_CODE:
        _add_texts(SubElement(element, "comment"), text=f"station: {station}")
    _add_texts(element, phaseHint=pick.phase, polarity=_POLARITIES.get(pick.polarity or 0))


def _event_uri(event: Event) -> str:
    """A character that a resource identifier may not hold becomes a tilde and its code."""
    name = "/".join(filter(None, [event.annotations.box, event.event_id]))
    escaped = re.sub(r"[^A-Za-z0-9._/-]", lambda found: f"~{ord(found[0]):x}", name)
    return f"smi:local/fracbox/event/{escaped}"


def _event_xml(event: Event, anchor: Anchor) -> str:
    event_uri = _event_uri(event)
    element = Element("event", publicID=event_uri)
    _add_texts(element, type="not existing" if "rejected" in event.flags else "induced or triggered event")
    if event.flags:
        _add_texts(SubElement(element, "comment"), text="flags: " + " ".join(event.flags))
    origin = event.preferred_origin
    if origin and all(map(math.isfinite, origin.position_m)):
        _add_origin(element, event, origin, event_uri, anchor)
        _add_mechanism(element, event, event_uri, anchor)
    _add_magnitudes(element, event, event_uri)
    for number, pick in enumerate(_all_picks(event)):
        _add_pick(element, pick, f"{event_uri}/pick/{number}")
    return ElementTree.tostring(element, encoding="unicode") + "\n"


def quakeml(events: Iterable[Event], anchor: Anchor | None) -> Iterator[str]:
    """The document, an event at a time.

    Args:
        events: each is written with its preferred origin, and its focal mechanism.
        anchor: ties the site's coordinates to latitude and longitude.

    Raises:
        SiteError: at once, if there is no anchor.
    """
    if anchor is None:
        raise SiteError("QuakeML holds latitude and longitude; add an [anchor] to the site file")
    return chain([_HEAD], (_event_xml(event, anchor) for event in events), [_TAIL])
