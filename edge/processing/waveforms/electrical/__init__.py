"""Electrical transients: lightning, mains faults, switching, radios and a digitizer's own errors.

They reach the cables of many receivers at one instant, and have not passed through the rock or the sensors.
`onsets.py` finds where one starts, `plane_wave.py` tells that from a wave with no moveout, `mains.py` recognises the
power line's frequencies, and `transients.py` follows each to its end.
Whatever could also be a wave in the ground is left alone.

Samples are those of the site's grid, on which the top of the band lies at 0.175 cycles per sample.
"""
