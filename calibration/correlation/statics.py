"""Measured statics, put into a site and into a report."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from edge.site.channels import listed
from edge.site.site import Site
from edge.site.velocity import PHASES, P, S


def with_changed_statics(site: Site, change_s: np.ndarray) -> Site:
    """The site with delays (2, receivers) added to its statics.

    A P delay that is NaN counts as zero. An S delay that is NaN is that of P, times Vp/Vs at the receiver.
    """
    vp_m_s, vs_m_s = site.model.speed_m_s[:, site.model.layer_at(site.receivers.position_m[:, 2])]
    p_s = np.nan_to_num(change_s[P])
    s_s = np.where(np.isnan(change_s[S]), p_s * vp_m_s / vs_m_s, change_s[S])
    return replace(site, receivers=replace(site.receivers, static_s=site.receivers.static_s + np.stack([p_s, s_s])))


def statics_lines(names: Sequence[str], change_s: np.ndarray) -> list[str]:
    """How far the statics (2, receivers) have changed, and which could not be measured."""
    lines = []
    is_known = np.isfinite(change_s)
    for phase, name in enumerate(PHASES):
        if is_known[phase].any():
            rms_ms = 1e3 * np.sqrt(np.square(change_s[phase, is_known[phase]]).mean())
            count = f"{is_known[phase].sum()} of {len(names)} receivers"
            lines.append(f"{name} statics are measured on {count}, and have changed by {rms_ms:.1f} ms RMS.")
    if not is_known[S].all():
        lines.append("Where S does not show, its static follows that of P.")
    if not is_known[P].all():
        unknown = listed(np.array(names)[~is_known[P]])
        lines.append(f"warning: no P wave shows on {unknown}, whose statics stay as they were")
    return lines
