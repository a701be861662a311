"""Anisotropic rock, and strings that curve into it beside the events. All is drawn at random."""

from dataclasses import replace

import numpy as np

from calibration.synthetics.draws import Chance, Uniform
from calibration.traveltimes.slowness import has_axial_cusp
from edge.site.velocity import LayeredModel

# Thomsen's parameters, over the ranges that Thomsen (1986, table 1) and Wang (2002) list for shales
_EPSILON = Uniform(0.03, 0.35)
_DELTA_OVER_EPSILON = Uniform(-0.1, 0.9)
_GAMMA_OVER_EPSILON = Uniform(0.5, 1.5)
_BY_LAYER = Uniform(0.7, 1.3)  # a factor on each
_ISOTROPIC_LAYER = Chance(0.12)  # such as a limestone


def anisotropic(model: LayeredModel, rng: np.random.Generator) -> LayeredModel:
    """The same layers, made of shale. SV can be traced through all of them."""
    layers = len(model.top_m)
    mean = _EPSILON(rng) * np.array([1, _DELTA_OVER_EPSILON(rng), _GAMMA_OVER_EPSILON(rng)])
    is_shale = ~_ISOTROPIC_LAYER.many(rng, layers)
    is_shale[rng.integers(layers)] = True
    model = replace(model, thomsen=np.outer(mean, _BY_LAYER.many(rng, layers) * is_shale))
    return replace(model, thomsen=model.thomsen * ~has_axial_cusp(model))
