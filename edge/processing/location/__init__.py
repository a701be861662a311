"""From picks to a hypocentre with errors.

Begin with `Locator.locate`. `misfit.py` scores trial points against the arrival times and polarizations, `search.py`
samples the posterior, and `errors.py` widens its covariance. An event with S picks alone also gets the likelihoods of
`faint_p.py` and `neighbours.py`. In anisotropic rock `split_timing.py` tells SV picks from SH. `alternatives.py` adds
the error of a phase that may be mislabelled, and `model_errors.py` that of a calibrated model.

Points are east, north and depth in metres; directions are east, north and up.

Three boxes lie one within the other: the search *volume* in which events are expected, the *reach*, which adds a margin
to it, and the far larger *region*. An origin `is_edge` if it may lie outside the volume. A *wavelength* is that of S at
the top of the site's band. *Network samples* are counted at the rate at which the networks see the traces.
"""
