"""PyTorch networks to ONNX graphs, and their weights back again."""

import io
import warnings
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from onnx import TensorProto, helper, numpy_helper
from onnx.reference import ReferenceEvaluator
from torch import Tensor, nn

from edge.inference.pickers import SCAN_LENGTH, SCAN_TAIL
from export.networks.mdnet import STEADY_LAYERS, MDNet
from export.networks.seisformer import SeisFormer

OPSET = 17
IR_VERSION = 8  # the one that goes with opset 17; JetPack's onnxruntime refuses the newest
_HALF = ".half"
_PREFIX = "network."


class Deployed(nn.Module):
    """A network as the box runs it: probabilities in place of logits. A SeisFormer labels from the sample `first`."""

    def __init__(self, network: nn.Module, first: int = 0) -> None:
        super().__init__()
        self._options: tuple[int, ...] = ()  # which follow the inputs
        self.network = network
        self.eval()
        if isinstance(network, MDNet):
            self.axes = {
                "gather": {2: "receivers", 3: "samples"},
                "masks": {0: "passes"},
                "probability": {0: "passes", 2: "receivers", 3: "samples"},
            }
            self.inputs = ["gather", "masks"]
            self.outputs = ["probability"]
            self._options = (STEADY_LAYERS,)
        elif isinstance(network, SeisFormer):
            self.inputs = ["traces"]
            self.outputs = ["probability", "route"]
            self.axes = {name: {0: "receivers"} for name in self.inputs + self.outputs}
            self._options = (first,)
        else:
            self.inputs = ["gather"]
            self.outputs = ["probability"]
            self.axes = {}

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        """The graph's outputs, in the order of `outputs`."""
        result = self.network(*inputs, *self._options)
        if not self.axes:  # a neural locator
            return (result.sigmoid(),)
        logits, *rest = result if isinstance(result, tuple) else (result,)
        # A softmax written out: along a middle axis, onnxruntime's own transposes twice.
        p, s, noise = logits.split(1, dim=1)
        top = torch.maximum(torch.maximum(p, s), noise)
        p = (p - top).exp()
        s = (s - top).exp()
        noise = (noise - top).exp()
        return (torch.cat([p, s], dim=1) / (p + s + noise), *rest)


def _stored_as_half(shape: tuple[int, ...]) -> bool:
    return len(shape) >= 2


def round_weights(network: nn.Module) -> None:
    """Round the weight matrices to what the graph stores."""
    for weight in network.parameters():
        if _stored_as_half(tuple(weight.shape)):
            weight.data = weight.data.half().float()


def _fold_constants(graph: onnx.GraphProto) -> None:
    """Work out what depends on neither input nor weights, since TensorRT wants pads and axes as constants."""
    values: dict[str, Any] = {}
    nodes = []
    for node in graph.node:
        node.name = node.doc_string = ""
        if all(name in values for name in node.input if name):
            results = ReferenceEvaluator(node, opsets={"": OPSET}).run(
                None, {name: values[name] for name in node.input if name}
            )
            values |= dict(zip(node.output, results, strict=True))
        else:
            nodes.append(node)
    used = sorted({name for node in nodes for name in node.input} & set(values))
    constants = [
        helper.make_node("Constant", [], [name], value=numpy_helper.from_array(np.asarray(values[name])))
        for name in used
    ]
    graph.ClearField("node")
    graph.node.extend([*constants, *nodes])


def _move_matrices_out(graph: onnx.GraphProto, path: Path) -> None:
    """Store them in half precision in one file, which the graphs share."""
    with path.open("wb") as file:
        for tensor in (t for t in graph.initializer if _stored_as_half(tuple(t.dims))):
            data = numpy_helper.to_array(tensor).astype("<f2").tobytes()
            for key, value in (("location", path.name), ("offset", file.tell()), ("length", len(data))):
                tensor.external_data.add(key=key, value=str(value))
            tensor.ClearField("raw_data")
            tensor.data_type = TensorProto.FLOAT16
            tensor.data_location = TensorProto.EXTERNAL
            file.write(data + bytes(-len(data) % 64))


def _in_single(model: onnx.ModelProto) -> onnx.ModelProto:
    single = deepcopy(model)
    for tensor in (t for t in single.graph.initializer if t.data_type == TensorProto.FLOAT16):
        single.graph.node.insert(
            0, helper.make_node("Cast", [tensor.name + _HALF], [tensor.name], to=TensorProto.FLOAT)
        )
        tensor.name += _HALF
    return single


def _in_half(model: onnx.ModelProto) -> onnx.ModelProto:
    """All arithmetic in half precision; inputs and outputs stay single."""
    half = deepcopy(model)
    graph = half.graph
    attributes = [(node, a) for node in half.graph.node for a in node.attribute]
    for tensor in (*graph.initializer, *(a.t for _, a in attributes if a.name == "value")):
        if tensor.data_type == TensorProto.FLOAT:
            tensor.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(tensor).astype(np.float16), tensor.name))
    for _, attribute in attributes:
        if attribute.name == "to" and attribute.i == TensorProto.FLOAT:
            attribute.i = TensorProto.FLOAT16
    ends = {value.name for value in (*graph.input, *graph.output)}
    for names in (names for node in graph.node for names in (node.input, node.output)):
        names[:] = [name + _HALF * (name in ends) for name in names]
    for value in graph.input:
        graph.node.insert(0, helper.make_node("Cast", [value.name], [value.name + _HALF], to=TensorProto.FLOAT16))
    graph.node.extend(
        helper.make_node("Cast", [value.name + _HALF], [value.name], to=TensorProto.FLOAT) for value in graph.output
    )
    return half


def _exported(deployed: Deployed, example: tuple[Tensor, ...]) -> onnx.ModelProto:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the tracing exporter is deprecated, but alone writes opset 17
        torch.onnx.export(
            deployed,
            example,
            buffer,  # type: ignore[arg-type]
            input_names=deployed.inputs,
            output_names=deployed.outputs,
            dynamic_axes=deployed.axes,
            opset_version=OPSET,
            do_constant_folding=False,  # keeps every weight under its own name, for `load_weights`
            dynamo=False,
        )
    model = onnx.load_from_string(buffer.getvalue())
    model.ir_version = IR_VERSION
    _fold_constants(model.graph)
    return model


def _save(model: onnx.ModelProto, path: Path) -> None:
    path.write_bytes(model.SerializeToString())
    onnx.checker.check_model(path)


def write_graph(deployed: Deployed, example: tuple[Tensor, ...], path: Path) -> None:
    """Export at opset 17: NAME.onnx in single precision, NAME.fp16.onnx in half, and the NAME.weights of both."""
    model = _exported(deployed, example)
    _move_matrices_out(model.graph, path.with_suffix(".weights"))
    _save(_in_single(model), path)
    _save(_in_half(model), path.with_suffix(".fp16.onnx"))


def write_tail(network: nn.Module, example: tuple[Tensor, ...], whole: Path, path: Path) -> None:
    """A SeisFormer's graph that labels only what a scan keeps. It reads the weights of the `whole` one."""
    model = _exported(Deployed(network, SCAN_LENGTH - SCAN_TAIL), example)
    stored = {t.name.removesuffix(_HALF): t for t in onnx.load(whole, load_external_data=False).graph.initializer}
    for tensor in model.graph.initializer:
        name = tensor.name
        tensor.CopyFrom(stored[name])
        tensor.name = name
    _save(_in_single(model), path)


def load_weights(network: nn.Module, path: Path) -> None:
    """Give `network` the weights of a graph that `write_graph` wrote."""
    graph = onnx.load(path).graph
    stored = {t.name.removesuffix(_HALF): numpy_helper.to_array(t) for t in graph.initializer}
    for node in graph.node:  # the exporter stores equal weights once
        if node.op_type == "Identity" and node.input[0] in stored:
            stored[node.output[0]] = stored[node.input[0]]
    state = network.state_dict()
    for name in state:
        if not name.endswith("num_batches_tracked"):
            state[name] = torch.tensor(stored[_PREFIX + name], dtype=torch.float32)
    network.load_state_dict(state)
