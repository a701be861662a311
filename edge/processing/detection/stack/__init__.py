"""Diffraction stacking on a surface array, with a moment tensor fitted at each trial source (Anikiev et al. 2014).

    matched_filter -> scan -> refinement -> significance -> picking -> characterisation

`search.py` runs these steps on a stream. Times are counted in grid samples, and a *position* is an index into the
matched traces. A source's *energy* is the sum of squares, in units of the noise, that its best tensor explains at one
instant. In noise alone it is chi-squared with six degrees of freedom.
"""
