"""Half-precision arithmetic on a CPU, whose runtime would otherwise work in single."""

import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper

from edge.inference.backend import Graph


def rounding_session(model):
    """Every half tensor is really rounded to half; only sums inside one operator are kept in single, as on a GPU."""
    graph = onnx.shape_inference.infer_shapes(model, strict_mode=True).graph
    halves = {v.name for v in graph.value_info if v.type.tensor_type.elem_type == TensorProto.FLOAT16}
    halves |= {t.name for t in graph.initializer if t.data_type == TensorProto.FLOAT16}

    def widen(name):
        return helper.make_node("Cast", [name], [f"{name}.wide"], to=TensorProto.FLOAT)

    nodes = [widen(t.name) for t in graph.initializer if t.name in halves]
    for node in graph.node:
        made, typed = [name for name in node.output if name in halves], node.op_type in ("Cast", "Constant")
        node.input[:] = [name + ".wide" * (name in halves) for name in node.input]
        node.output[:] = [name + ".exact" * (name in halves and not typed) for name in node.output]
        nodes.append(node)
        for name in made:
            nodes += [helper.make_node("Cast", [f"{name}.exact"], [name], to=TensorProto.FLOAT16)] * (not typed) + [
                widen(name)
            ]
    rounded = helper.make_graph(nodes, "rounded", graph.input, graph.output, graph.initializer)
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level, options.intra_op_num_threads = (
        onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL,
        1,
    )
    data = helper.make_model(rounded, opset_imports=model.opset_import, ir_version=model.ir_version).SerializeToString()
    return onnxruntime.InferenceSession(data, options)


class HalfGraph(Graph):
    def __init__(self, path):
        self._session = rounding_session(onnx.load(path))

    def run(self, inputs):
        answer = self._session.run(["probability"], inputs)[0]
        assert np.isfinite(answer).all()
        return answer
