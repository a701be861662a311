"""Phase association: grouping arrivals into candidate events.

`characteristic_function.py` turns the phase probabilities into the function that is stacked, called `cf` in the code.
At a site, `stacking.py` stacks it along the traveltime tables. With no site, `phase_identification.py` tells P from S,
and `tracking.py` follows both from receiver to receiver. `candidates.py` has their common interface, and `settings.py`
their thresholds. The loop that asks for one candidate after another is in `edge/processing/detection/detector.py`.

Time is counted in *network samples*, which are those of `Traces.filtered`, at the rate that the neural networks read.
The *history* is the last few seconds of them, and a *position* in it is an index that may have a fraction.
"""
