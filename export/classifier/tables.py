"""LightGBM's trees as the box reads them, in a table that packs into a few bytes for each split."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import lightgbm
import numpy as np

from edge.inference.classifier import Trees

_LEAF_STEP = 2.0**-10  # in log odds; rounding a few thousand leaves to it moves their sum by about 0.01
_LARGEST_THRESHOLD = 6e4  # that half precision holds


class _Node(NamedTuple):
    """Equal nodes are stored once. In their sorted order most columns change seldom, and so pack well."""

    measure: int
    threshold: float
    log_odds: float
    children: "tuple[_Node, ...]"  # none for a leaf


def _leaf(log_odds: float) -> _Node:
    return _Node(0, -_LARGEST_THRESHOLD, _LEAF_STEP * round(log_odds / _LEAF_STEP), ())


def _rounded_down(threshold: float) -> float:
    """To half precision. LightGBM tests whether a feature is zero with a tiny threshold of either sign."""
    threshold = float(np.clip(threshold, -_LARGEST_THRESHOLD, _LARGEST_THRESHOLD))
    nearest = np.float16(threshold)
    return float(nearest if float(nearest) <= threshold else np.nextafter(nearest, np.float16(-np.inf)))


def _node(dumped: Mapping[str, Any], slope: float) -> _Node:
    if "split_feature" not in dumped:
        return _leaf(slope * dumped["leaf_value"])
    children = _node(dumped["left_child"], slope), _node(dumped["right_child"], slope)
    return _Node(dumped["split_feature"], _rounded_down(dumped["threshold"]), 0.0, children)


def _with_descendants(node: _Node) -> set[_Node]:
    return {node}.union(*map(_with_descendants, node.children))


def as_trees(booster: lightgbm.Booster, names: Sequence[str], slope: float, offset: float) -> Trees:
    """The trees of a `booster` of the features `names`, with their sum times `slope` plus `offset`."""
    roots = [_node(tree["tree_structure"], slope) for tree in booster.dump_model()["tree_info"]]
    roots.append(_leaf(offset))
    nodes = sorted(set().union(*map(_with_descendants, roots)))
    number = {node: index for index, node in enumerate(nodes)}
    children = [[number[child] for child in node.children or (node, node)] for node in nodes]
    index_type = np.min_scalar_type(2 * len(nodes))  # the box doubles an index to find a node's children
    return Trees(
        names=np.array(names),
        roots=np.array(sorted(number[root] for root in roots), index_type),
        measure=np.array([node.measure for node in nodes], np.min_scalar_type(len(names))),
        threshold=np.array([node.threshold for node in nodes], np.float16),
        children=np.array(children, index_type),
        log_odds=np.array([node.log_odds for node in nodes], np.float32),
    )
