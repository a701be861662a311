"""A released calibration laid over a site's own files. What the crew has edited since it came is kept."""

import hashlib
import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from edge.service.updates.releases import BASIS, UpdateError
from edge.site.channels import listed
from edge.site.site import Receivers, Site

# The names of the parts of a site that a calibration replaces. They are the keys of the file BASIS.
_VELOCITIES = "the velocities"
_VOLUME = "the volume"
_RECEIVER = "receiver "  # followed by its name


def calibrated(own: Site, released: Site) -> Site:
    """A site with a release's geometry and velocities. The line, the sensors and the thresholds stay the box's own.

    Args:
        own: as the box's own files give it.
        released: as the release's files give it.

    Raises:
        UpdateError: if the release never was of this site.
    """
    shared = set(own.receivers.names) & set(released.receivers.names)
    if released.settings.name != own.settings.name or not shared:
        if not _basis_path(released).exists():
            raise UpdateError(f"its calibration is of another site or other receivers than {own.path}")
        return replace(own, conflicts=(f"{own.path} is now another site, so the released calibration is not used",))

    edited = _edited_parts(own, released)
    kept = {name for name in own.receivers.names if name not in shared or _RECEIVER + name in edited}
    overruled = [part for part in (_VELOCITIES, _VOLUME) if part in edited]
    if kept:
        overruled.append(f"receivers {listed(kept)}")
    conflicts = []
    if overruled:
        parts = " and ".join(overruled)
        conflicts.append(f"the site's own files have changed, and overrule the released calibration in {parts}")
    if removed := set(released.receivers.names) - shared:
        conflicts.append(f"the released calibration has receivers that the site's own files do not: {listed(removed)}")

    velocity_source = own if _VELOCITIES in edited else released
    volume_source = own if _VOLUME in edited else released
    changed_settings = {"volume": volume_source.settings.volume, "model": velocity_source.settings.model}
    return replace(
        own,
        receivers=_merged_receivers(own.receivers, released.receivers, kept),
        model=velocity_source.model,
        posterior=velocity_source.posterior,
        settings=own.settings.model_copy(update=changed_settings),
        conflicts=tuple(conflicts),
    )


def _basis_path(released: Site) -> Path:
    return released.path.parent.parent / BASIS


def _digest(*values: object) -> str:
    rounded = [value.round(6).tolist() if isinstance(value, np.ndarray) else value for value in values]
    return hashlib.sha256(repr(rounded).encode()).hexdigest()[:16]


def _digests(site: Site) -> dict[str, str]:
    """Of each part that a calibration would replace."""
    receivers = site.receivers
    model = site.model
    layers = model.top_m, model.speed_m_s, model.density_kg_m3, model.q, model.thomsen
    digests = {
        _VELOCITIES: _digest(*layers, site.settings.model.model_dump_json(exclude_defaults=True)),
        _VOLUME: _digest(site.volume_m),
    }
    for index, name in enumerate(receivers.names):
        digests[_RECEIVER + name] = _digest(
            receivers.position_m[index],
            receivers.azimuth_deg[[index]],
            receivers.tilt_deg[index],
            receivers.static_s[:, index],
        )
    return digests


def _edited_parts(own: Site, released: Site) -> set[str]:
    """The parts that differ from what they were when the release was first tried, which is stored beside it."""
    digests = _digests(own)
    path = _basis_path(released)
    with suppress(OSError, ValueError, AttributeError):
        basis = json.loads(path.read_bytes())
        return {part for part, digest in digests.items() if basis.get(part) != digest}

    # A release that an earlier fracbox installed has no basis, so the files' times must tell.
    receiver_file = own.path.parent / own.settings.receivers
    other_files = {_VOLUME: own.path, _VELOCITIES: own.path.parent / own.settings.velocity}
    edited = set()
    for part in digests:
        file = other_files.get(part, receiver_file)
        if file.exists() and file.stat().st_mtime > released.path.stat().st_mtime:
            edited.add(part)
    unedited = {part: digest for part, digest in digests.items() if part not in edited}
    with suppress(OSError):
        path.write_text(json.dumps(unedited))
    return edited


def _merged_receivers(own: Receivers, released: Receivers, kept: set[str]) -> Receivers:
    """The site's own receivers, with the released values of all but those named in `kept`."""
    own_rows = [row for row, name in enumerate(own.names) if name not in kept]
    released_row = {name: row for row, name in enumerate(released.names)}
    released_rows = [released_row[own.names[row]] for row in own_rows]
    position_m = own.position_m.copy()
    azimuth_deg = own.azimuth_deg.copy()
    tilt_deg = own.tilt_deg.copy()
    static_s = own.static_s.copy()
    position_m[own_rows] = released.position_m[released_rows]
    azimuth_deg[own_rows] = released.azimuth_deg[released_rows]
    tilt_deg[own_rows] = released.tilt_deg[released_rows]
    static_s[:, own_rows] = released.static_s[:, released_rows]
    return replace(own, position_m=position_m, azimuth_deg=azimuth_deg, tilt_deg=tilt_deg, static_s=static_s)
