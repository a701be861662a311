"""The names under which bundles and training checkpoints store the classifier's features.

They are part of bundle format 1, which every release must be able to read, so they stay when a feature is renamed.
"""

_STORED = {
    "amplitude": "loudness",
    "background_probability": "busy",
    "coda_ratio": "coda_louder",
    "coherence": "abreast",
    "earlier_overlap": "on_earlier",
    "earlier_peak_ratio": "earlier_louder",
    "earlier_period_ratio": "earlier_slower",
    "earlier_rms_ratio": "earlier_stronger",
    "earlier_single_phase": "earlier_lone",
    "event_ratio": "rise",
    "level_before": "ahead",
    "level_before_event": "unrest",
    "moveout_curvature": "bend",
    "moveout_difference": "unlike_earlier",
    "onset_ratio": "swell",
    "other_arrival_margin": "outshone",
    "other_phase": "mistaken",
    "peak_ratio_scatter": "uneven_gain",
    "pick_probability": "sureness",
    "polarization_misfit": "askew",
    "polarization_misfit_over_variance": "surely_askew",
    "raised_share": "risen",
    "residual_over_period": "off_beat",
    "residual_over_tolerance": "astray",
    "s_minus_p": "lag",
    "s_minus_p_difference": "lag_unlike_earlier",
    "scan_other_phase": "scan_mistaken",
    "spike": "kink",
    "spike_width": "kink_width",
    "tail_ratio": "tail",
    "tolerance": "slack",
    "wadati_scatter": "off_line",
}
_CURRENT = {stored: current for current, stored in _STORED.items()}


def stored_name(name: str) -> str:
    """Of a feature, which may have a phase as its prefix."""
    prefix, dot, feature = name.rpartition(".")
    return prefix + dot + _STORED.get(feature, feature)


def current_name(stored: str) -> str:
    """The inverse of `stored_name`."""
    prefix, dot, feature = stored.rpartition(".")
    return prefix + dot + _CURRENT.get(feature, feature)
