"""The size of an event.

Begin with `estimate_magnitude` in `sizer.py`. `waves.py` cuts the windows and takes out the instruments' responses,
`spectral.py` fits the moment, and `peaks.py` reads the peak velocity and the amplitudes for `local.py`. `source.py`
predicts the motion from a given size, and `detectable.py` compares that with the noise.

Windows are counted in *grid samples*, which are those of `Traces.raw` and come at twice the rate of network samples.
"""
