"""Neural detectors: QNet or the detection transformer scans a whole surface array, in place of the stack's scan.

    matched traces -> beams -> network -> outputs -> search -> the stack's characterisation

Times are counted in grid samples, as in `stack`. An event's *arrival* is the mean of its P arrivals.
"""
