"""The graph of the stack's coarse scan, which `edge.inference.stack_graph` runs.

python -m export.bundling.stack_graph
"""

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from edge.inference.stack_graph import STACK_GRAPH

_OPSET = 17
_IR_VERSION = 8


def stack_graph() -> onnx.ModelProto:
    """All inputs are in single precision, as a TensorRT engine's buffers are. The indices are whole numbers."""
    shapes: dict[str, list[str | int]] = {
        "traces": ["samples"],
        "starts": ["nodes", "patches", "size"],
        "projection": ["nodes", "patches", 6],
        "times": ["times"],
    }
    steps = [
        helper.make_node("Constant", [], [f"axis_{axis}"], value=numpy_helper.from_array(np.array([axis], np.int64)))
        for axis in (1, 2, 3)
    ]
    steps += [
        helper.make_node("Cast", ["starts"], ["whole_starts"], to=TensorProto.INT32),
        helper.make_node("Cast", ["times"], ["whole_times"], to=TensorProto.INT32),
        helper.make_node("Unsqueeze", ["whole_starts", "axis_3"], ["first"]),
        helper.make_node("Add", ["first", "whole_times"], ["index"]),
        helper.make_node("Gather", ["traces", "index"], ["windows"]),
        helper.make_node("ReduceSum", ["windows", "axis_2"], ["sums"], keepdims=0),
        helper.make_node("Transpose", ["projection"], ["patterns"], perm=[0, 2, 1]),
        helper.make_node("MatMul", ["patterns", "sums"], ["projected"]),
        helper.make_node("Mul", ["projected", "projected"], ["squares"]),
        helper.make_node("ReduceSum", ["squares", "axis_1"], ["energy"], keepdims=0),
    ]
    graph = helper.make_graph(
        steps,
        "stack",
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape) for name, shape in shapes.items()],
        [helper.make_tensor_value_info("energy", TensorProto.FLOAT, ["nodes", "times"])],
    )
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", _OPSET)], ir_version=_IR_VERSION)


if __name__ == "__main__":
    onnx.save(stack_graph(), STACK_GRAPH)
