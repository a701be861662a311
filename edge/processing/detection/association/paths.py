"""Following one phase across receivers at unknown positions.

A *path* is one arrival for each receiver, in the receivers' order, as positions in the history. Costs are in units of
the characteristic function (CF), which the path gains at each arrival.
"""

import numpy as np

from edge.numerics import padded

_MOVEOUT_COST = 0.008  # for each network sample of moveout between neighbouring receivers
_JUMP_COST = 0.3  # for a jump of any size instead, as from one line of receivers to the next
_JUMP_SAMPLE_COST = 0.002  # for each network sample of such a jump
_RELIABLE_FRACTION = 0.4  # of the path's highest CF, above which an arrival helps to fit the moveout
_MIN_RELIABLE = 5  # such arrivals, for a path to be smoothed
_NEIGHBOURS = 7  # the nearest of them, through which each receiver's line is fitted
_MAX_STRING_SCATTER = 3  # network samples from those lines, in the median; with more, the array is no string
_OUTLIER = 6  # network samples from its line, beyond which an arrival is replaced


def widened(values: np.ndarray, cost: float) -> np.ndarray:
    """At each sample, the highest of the values (..., samples), each reduced by `cost` for every sample of distance."""
    ramp = cost * np.arange(values.shape[-1])
    from_earlier = np.maximum.accumulate(values + ramp, axis=-1) - ramp
    backwards = (values - ramp)[..., ::-1]
    from_later = np.maximum.accumulate(backwards, axis=-1)[..., ::-1] + ramp
    return np.maximum(from_earlier, from_later)


def sample_at(cf: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The CF at the nearest samples; zero outside the history.

    Args:
        cf: of one phase, of shape (receivers, samples).
        positions: of shape (receivers or 1, any).
    """
    shifted = positions + 1 + 0.5  # past the padding, and rounded by the conversion
    index = np.clip(shifted, 0, cf.shape[1] + 1).astype(int)
    return np.take_along_axis(padded(cf, 1, 1), index, axis=1)


def along_path(cf: np.ndarray, path: np.ndarray) -> np.ndarray:
    """The CF (receivers, samples) at each receiver's arrival."""
    return sample_at(cf, path[:, None])[:, 0]


def _moveout_cost(moveout: np.ndarray) -> np.ndarray:
    samples = np.abs(moveout)
    return np.minimum(_MOVEOUT_COST * samples, _JUMP_COST + _JUMP_SAMPLE_COST * samples)


def best_path(cf: np.ndarray) -> np.ndarray:
    """The path with the highest sum of the CF (receivers, samples), less the cost of its moveout.

    It is found by dynamic programming, as in Viterbi's algorithm.
    """
    totals = [cf[0].astype(float)]
    for trace in cf[1:]:
        by_moveout = widened(totals[-1], _MOVEOUT_COST)
        by_jump = widened(totals[-1], _JUMP_SAMPLE_COST) - _JUMP_COST
        totals.append(trace + np.maximum(by_moveout, by_jump))

    time = np.arange(cf.shape[1])
    backwards = [int(totals[-1].argmax())]
    for total in totals[-2::-1]:
        net = total - _moveout_cost(time - backwards[-1])
        backwards.append(int(net.argmax()))
    return np.array(backwards[::-1])


def _theil_sen_arrival(receiver: int, neighbours: np.ndarray, path: np.ndarray) -> float:
    """The arrival at one receiver, on the Theil-Sen line through those of its neighbours."""
    rows, columns = np.triu_indices(len(neighbours), 1)
    first = neighbours[rows]
    second = neighbours[columns]
    slope = np.median((path[first] - path[second]) / (first - second))
    intercepts = path[neighbours] - slope * (neighbours - receiver)
    return float(np.median(intercepts))


def smoothed(path: np.ndarray, cf_on_path: np.ndarray) -> np.ndarray:
    """On a string of receivers, replace outliers and weak arrivals by the moveout of their neighbours.

    Args:
        path: the arrivals (receivers,). They are returned as they are if the array is no string.
        cf_on_path: the CF at each.
    """
    is_reliable = cf_on_path > _RELIABLE_FRACTION * cf_on_path.max()
    reliable = np.flatnonzero(is_reliable)
    if len(reliable) < _MIN_RELIABLE:
        return path.astype(float)

    fitted = np.empty(len(path))
    for receiver in range(len(path)):
        by_distance = np.argsort(np.abs(reliable - receiver), kind="stable")
        neighbours = reliable[by_distance[:_NEIGHBOURS]]
        fitted[receiver] = _theil_sen_arrival(receiver, neighbours, path)

    residual = np.abs(path - fitted)
    if np.median(residual[reliable]) > _MAX_STRING_SCATTER:
        return path.astype(float)
    is_kept = is_reliable & (residual <= _OUTLIER)
    return np.where(is_kept, path, fitted)
