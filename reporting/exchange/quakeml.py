"""QuakeML 1.2."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from edge.catalogue.rows import Row, covariance
from edge.site.geography import to_globe
from edge.site.settings import Anchor
from firmware_bridge.errors import SiteError

_HEAD = (
    '<?xml version="1.0" encoding="UTF-8"?>\n'
    '<q:quakeml xmlns:q="http://quakeml.org/xmlns/quakeml/1.2" xmlns="http://quakeml.org/xmlns/bed/1.2">\n'
    '<eventParameters publicID="smi:local/fracbox">\n'
)
_DEGREE_M = 111_195.0
_CODE_LENGTH = 8


def _printable(text: str) -> str:
    return text if text.isprintable() else "".join(filter(str.isprintable, text))


def _text(parent: Element, **values: object) -> Element:
    for tag, value in values.items():
        if value is not None:
            SubElement(parent, tag).text = _printable(str(value))
    return parent


def _quantity(parent: Element, tag: str, value: object, uncertainty: float | None = None) -> None:
    _text(SubElement(parent, tag), value=value, uncertainty=uncertainty)


def _origin(event: Element, row: Row, root: str, anchor: Anchor) -> None:
    origin = SubElement(event, "origin", publicID=f"{root}/origin")
    latitude, longitude = to_globe(anchor, row["east_m"], row["north_m"])
    errors = covariance(row)
    known = np.isfinite(errors).all()
    _quantity(origin, "time", row["time"])
    _quantity(origin, "latitude", round(latitude, 9), row["sigma_north_m"] / _DEGREE_M if known else None)
    _quantity(
        origin,
        "longitude",
        round(longitude, 9),
        float(row["sigma_east_m"] / _DEGREE_M / np.cos(np.radians(latitude))) if known else None,
    )
    _quantity(origin, "depth", round(row["depth_m"] - anchor.elevation_m, 3), row["sigma_depth_m"])
    _text(SubElement(origin, "quality"), usedPhaseCount=len(row["picks"]), standardError=row.get("rms_s"))
    if known:
        values, vectors = np.linalg.eigh(errors[:2, :2])
        short, long = np.sqrt(values.clip(0)).round(2)
        azimuth = round((np.degrees(np.arctan2(*vectors[:, 1])) + anchor.grid_north_deg) % 180, 1)
        ellipse = {
            "minHorizontalUncertainty": short,
            "maxHorizontalUncertainty": long,
            "azimuthMaxHorizontalUncertainty": azimuth,
        }
        _text(
            SubElement(origin, "originUncertainty"),
            **ellipse,
            preferredDescription="uncertainty ellipse",
            confidenceLevel=39.3,
        )
    reviewed = "reviewed" in row["flags"]
    _text(
        origin,
        evaluationMode="manual" if reviewed else "automatic",
        evaluationStatus="reviewed" if reviewed else "preliminary",
    )
    for i, pick in enumerate(row["picks"]):
        _text(
            SubElement(origin, "arrival", publicID=f"{root}/arrival/{i}"),
            pickID=f"{root}/pick/{i}",
            phase=pick["phase"],
            timeResidual=pick.get("residual_s"),
        )
    _text(event, preferredOriginID=f"{root}/origin")


def _event(row: Row, anchor: Anchor) -> Element:
    name = "/".join(str(row[key]) for key in ("box", "event_id") if row.get(key))
    root = "smi:local/fracbox/event/" + re.sub(r"[^A-Za-z0-9._/-]", lambda found: f"~{ord(found[0]):x}", name)
    event = _text(
        Element("event", publicID=root),
        type="not existing" if "rejected" in row["flags"] else "induced or triggered event",
    )
    if row["flags"]:
        _text(SubElement(event, "comment"), text="flags: " + " ".join(row["flags"]))
    if row["east_m"] is not None:
        _origin(event, row, root, anchor)
    for key, kind, place in (("mw", "Mw", "magnitude"), ("ml", "ML", "magnitude/local")):
        if row.get(key) is not None:
            magnitude = SubElement(event, "magnitude", publicID=f"{root}/{place}")
            _quantity(magnitude, "mag", row[key], row.get(f"sigma_{key}"))
            _text(magnitude, type=kind)
    if row["mw"] is not None:
        _text(event, preferredMagnitudeID=f"{root}/magnitude")
    for i, pick in enumerate(row["picks"]):
        element = SubElement(event, "pick", publicID=f"{root}/pick/{i}")
        _quantity(element, "time", pick["time"], pick.get("sigma_s"))
        code = _printable(pick["station"])
        SubElement(element, "waveformID", networkCode="XX", stationCode=code[-_CODE_LENGTH:])
        if len(code) > _CODE_LENGTH:
            _text(SubElement(element, "comment"), text=f"station: {code}")
        _text(element, phaseHint=pick["phase"])
    return event


def quakeml(rows: Iterable[Row], anchor: Anchor | None) -> Iterator[str]:
    """The document, piece by piece. Raises SiteError at once if there is no anchor."""
    if anchor is None:
        raise SiteError("QuakeML holds latitude and longitude; add an [anchor] to the site file")
    events = (ElementTree.tostring(_event(row, anchor), encoding="unicode") + "\n" for row in rows)
    return chain([_HEAD], events, ["</eventParameters>\n</q:quakeml>\n"])
