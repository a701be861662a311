"""Gathering arrivals into candidates.

`candidates.py` turns the scan's probabilities into evidence. At a site, `stacking.py` sums it along the traveltime
tables. With no site, `naming.py` tells P from S, and `tracking.py` follows both from receiver to receiver. The loop
that asks for one candidate after another is in `edge/processing/detection/detector.py`.

Time is counted in *network samples*, which are those of `Traces.filtered`, at the rate that the neural networks read.
The *history* is the last few seconds of them, and a *position* in it is an index that may have a fraction.
"""
