"""From picks to a position with errors.

Begin with `Locator.locate`. `misfit.py` scores trial points against the picks and polarizations, and `search.py` turns
those scores into a posterior. An event of which only S was picked also gets the likelihoods of `faint_p.py` and
`neighbours.py`. Points are east, north and depth in metres; directions are east, north and up.

Three boxes lie one within the other: the *volume* in which events are expected, the *reach*, which adds a rim to it,
and the far larger *region*. An origin is marked `edge` if it may lie outside the volume. A *wavelength* is that of S
at the top of the site's band.
"""
