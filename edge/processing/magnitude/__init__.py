"""An event's moment magnitude, local magnitude and peak ground velocity.

Begin with `estimate_magnitude` in `estimate.py`. `waves.py` cuts the windows and removes the instruments' responses,
`spectral.py` fits the moment, and `peaks.py` reads the peak velocity and the amplitudes for `local.py`. `gaps.py` and
`gap_bound.py` deal with gaps in the recording, and `electrical.py` with transients. `source.py` predicts the motion
from a given magnitude, and `detectable.py` compares that with the noise.

Windows are counted in *grid samples*, which are those of `Traces.raw` and come at twice the rate of network samples.
"""
