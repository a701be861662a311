"""Phase picking: from a candidate event to P and S picks with standard errors.

`picker.py` runs the steps in order. `ensemble.py` gives the MD-Nets' probabilities, `peaks.py` picks their peaks,
`errors.py` refines the picks and gives their errors, and `station_qc.py` drops the receivers that did not record the
event. `phases.py` checks which phase they are of. `split_shear.py` picks the other of SH and SV, with the help of
`wavelet.py`. `criteria.py` says which picks make an event, and `settings.py` holds the thresholds.
"""
