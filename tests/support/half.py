"""What TensorRT asks of a graph, and half-precision arithmetic on a CPU, whose runtime would work in single."""

import json
import platform
import subprocess
import sys

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import TensorProto, helper

from edge.inference.backend import Graph
from edge.inference.pickers import _known_inputs, _shapes

# onnx-tensorrt has taken each since 8.4, but for LayerNormalization, which came with 8.6.
ACCEPTED = {
    *("Abs", "Add", "ArgMax", "AveragePool", "BatchNormalization", "Cast", "Concat", "Constant", "Conv", "Div"),
    *("Equal", "Erf", "Exp", "Gather", "Identity", "LayerNormalization", "Log", "MatMul", "Max", "MaxPool", "Mul"),
    *("Pad", "ReduceMean", "ReduceSum", "Relu", "Reshape", "Shape", "Slice", "Softmax", "Split", "Sub", "TopK"),
    *("Transpose", "Unsqueeze", "ConvTranspose", "Sigmoid"),
}
CONSTANT_INPUTS = {"Pad": [1], "ReduceSum": [1], "Slice": [3, 4], "Split": [1], "TopK": [1], "Unsqueeze": [1]}


def assert_tensorrt_accepts(path):
    model = onnx.load(path)
    nodes, constants = model.graph.node, {node.output[0] for node in model.graph.node if node.op_type == "Constant"}
    assert (model.ir_version, [(o.domain, o.version) for o in model.opset_import]) == (8, [("", 17)])
    assert {node.op_type for node in nodes} - ACCEPTED == set()
    assert [
        n.op_type
        for n in nodes
        for i in CONSTANT_INPUTS.get(n.op_type, ())
        if n.input[i:] and n.input[i] not in constants
    ] == []
    assert all(a.i == 1 for n in nodes if n.op_type == "TopK" for a in n.attribute if a.name == "sorted")
    assert all(len(n.output) == 1 for n in nodes if n.op_type == "MaxPool")
    assert {v.type.tensor_type.elem_type for v in (*model.graph.input, *model.graph.output)} == {TensorProto.FLOAT}
    if ".fp16" in path.name:
        assert TensorProto.FLOAT not in {
            v.type.tensor_type.elem_type for v in onnx.shape_inference.infer_shapes(model).graph.value_info
        }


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


def assert_engine_builds(graph, shapes, engine, *more):
    """With TensorRT for RTX, through the box's own builder."""
    if platform.machine() != "x86_64":
        pytest.skip("TensorRT for RTX is made only for x86")
    builder = [sys.executable, "-m", "edge.inference.tensorrt.build"]
    command = [*builder, graph, engine, json.dumps(shapes), "tensorrt_rtx_bindings", *more]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0 and engine.stat().st_size, done.stderr + done.stdout


def assert_tensorrt_builds(bundle, name, folder):
    engine = folder / f"{name}.engine"
    shapes = _shapes(_known_inputs(bundle.arrays(name)), 100)
    assert_engine_builds(bundle.folder / bundle.network(name).half_graph, shapes, engine)
    assert engine.stat().st_size > (bundle.folder / bundle.network(name).weights).stat().st_size / 2
