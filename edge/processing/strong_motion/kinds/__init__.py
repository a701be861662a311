"""What kind of source a strong motion has, judged from the raw waveforms with no pick and no network.

A seismic source gives a moveout that the rock allows, a P and an S wave, polarizations along and across the rays, and
amplitudes that fall with distance. `features.py` measures these, and the classifier's trees weigh them.
"""
