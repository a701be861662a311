"""A released calibration laid over a site's own files. What the crew has edited since it came, stays."""

import hashlib
import json
from contextlib import suppress
from dataclasses import replace

import numpy as np

from edge.service.updates.releases import BASIS, UpdateError
from edge.site.channels import listed
from edge.site.site import Receivers, Site

_VELOCITIES, _VOLUME, _RECEIVER = "the velocities", "the volume", "receiver "


def _digest(*values: object) -> str:
    plain = [value.round(6).tolist() if isinstance(value, np.ndarray) else value for value in values]
    return hashlib.sha256(repr(plain).encode()).hexdigest()[:16]


def _parts(site: Site) -> dict[str, str]:
    """A digest of each thing that a calibration would replace."""
    receivers, model = site.receivers, site.model
    layers = model.top_m, model.speed_m_s, model.density_kg_m3, model.q, model.thomsen
    parts = {
        _VELOCITIES: _digest(*layers, site.settings.model.model_dump_json(exclude_defaults=True)),
        _VOLUME: _digest(site.volume_m),
    }
    rows = zip(
        receivers.position_m, receivers.azimuth_deg[:, None], receivers.tilt_deg, receivers.static_s.T, strict=True
    )
    return parts | {_RECEIVER + name: _digest(*row) for name, row in zip(receivers.names, rows, strict=True)}


def _edited(own: Site, released: Site) -> set[str]:
    """The parts that differ from what they were when the release was first tried, which is noted beside it."""
    parts, path = _parts(own), released.path.parent.parent / BASIS
    with suppress(OSError, ValueError, AttributeError):
        basis = json.loads(path.read_bytes())
        return {name for name, digest in parts.items() if basis.get(name) != digest}
    # A release that an earlier fracbox installed has no note, so the files' times must tell.
    files = own.path, *(own.path.parent / name for name in (own.settings.receivers, own.settings.velocity))
    file_of = {_VOLUME: files[0], _VELOCITIES: files[2]}
    newer = {file for file in files if file.exists() and file.stat().st_mtime > released.path.stat().st_mtime}
    edited = {name for name in parts if file_of.get(name, files[1]) in newer}
    with suppress(OSError):
        path.write_text(json.dumps({name: digest for name, digest in parts.items() if name not in edited}))
    return edited


def _merged(own: Receivers, released: Receivers, kept: set[str]) -> Receivers:
    """The site's own receivers, with the released values of all but the `kept`."""
    rows = [row for row, name in enumerate(own.names) if name not in kept]
    theirs = [released.names.index(own.names[row]) for row in rows]
    position_m, azimuth_deg, tilt_deg = own.position_m.copy(), own.azimuth_deg.copy(), own.tilt_deg.copy()
    static_s = own.static_s.copy()
    position_m[rows], azimuth_deg[rows] = released.position_m[theirs], released.azimuth_deg[theirs]
    tilt_deg[rows], static_s[:, rows] = released.tilt_deg[theirs], released.static_s[:, theirs]
    return replace(own, position_m=position_m, azimuth_deg=azimuth_deg, tilt_deg=tilt_deg, static_s=static_s)


def calibrated(own: Site, released: Site) -> Site:
    """A release brings geometry and velocities; the line, the sensors and the thresholds stay the box's own.

    Raises UpdateError if it never was of this site.
    """
    shared = set(own.receivers.names) & set(released.receivers.names)
    if released.settings.name != own.settings.name or not shared:
        if not (released.path.parent.parent / BASIS).exists():
            raise UpdateError(f"its calibration is of another site or other receivers than {own.path}")
        return replace(own, conflicts=(f"{own.path} is now another site, so the released calibration is not used",))
    edited = _edited(own, released)
    kept = {name for name in own.receivers.names if name not in shared or _RECEIVER + name in edited}
    velocities, volume = (own if part in edited else released for part in (_VELOCITIES, _VOLUME))
    stays = [part for part in (_VELOCITIES, _VOLUME) if part in edited] + [f"receivers {listed(kept)}"] * bool(kept)
    conflicts = [f"the site's own files have changed, and overrule the released calibration in {' and '.join(stays)}"]
    conflicts *= bool(stays)
    if gone := set(released.receivers.names) - shared:
        conflicts.append(f"the released calibration has receivers that the site's own files do not: {listed(gone)}")
    return replace(
        own,
        receivers=_merged(own.receivers, released.receivers, kept),
        model=velocities.model,
        settings=own.settings.model_copy(update={"volume": volume.settings.volume, "model": velocities.settings.model}),
        conflicts=tuple(conflicts),
    )
