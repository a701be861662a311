"""PyTorch networks to ONNX graphs, and their weights back again."""

import io
import warnings
from pathlib import Path

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper
from torch import Tensor, nn

from export.networks.mdnet import MDNet

OPSET = 17
IR_VERSION = 8  # the one that goes with opset 17; JetPack's onnxruntime refuses the newest
_HALF = ".half"
_PREFIX = "network."


class Deployed(nn.Module):
    """A network as the box runs it: P and S probabilities in place of logits."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network
        self.eval()
        if isinstance(network, MDNet):
            self.axes = {
                "gather": {2: "receivers", 3: "samples"},
                "masks": {0: "passes"},
                "probability": {0: "passes", 2: "receivers", 3: "samples"},
            }
            self.inputs, self.outputs = ["gather", "masks"], ["probability"]
        else:
            self.inputs, self.outputs = ["traces"], ["probability", "route"]
            self.axes = {name: {0: "receivers"} for name in self.inputs + self.outputs}

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        """The graph's outputs, in the order of `outputs`."""
        result = self.network(*inputs)
        logits, *rest = result if isinstance(result, tuple) else (result,)
        # A softmax written out: along a middle axis, onnxruntime's own transposes twice.
        p, s, noise = logits.split(1, dim=1)
        top = torch.maximum(torch.maximum(p, s), noise)
        p, s, noise = (p - top).exp(), (s - top).exp(), (noise - top).exp()
        return (torch.cat([p, s], dim=1) / (p + s + noise), *rest)


def _stored_as_half(shape: tuple[int, ...]) -> bool:
    return len(shape) >= 2


def round_weights(network: nn.Module) -> None:
    """Round the weight matrices to what the graph stores."""
    for weight in network.parameters():
        if _stored_as_half(tuple(weight.shape)):
            weight.data = weight.data.half().float()


def write_graph(deployed: Deployed, example: tuple[Tensor, ...], path: Path) -> None:
    """Export at opset 17. Matrices are stored in half precision; the arithmetic stays in single."""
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
    for tensor in model.graph.initializer:
        if _stored_as_half(tuple(tensor.dims)):
            name = tensor.name
            tensor.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(tensor).astype(np.float16), name + _HALF))
            model.graph.node.insert(0, helper.make_node("Cast", [tensor.name], [name], to=onnx.TensorProto.FLOAT))
    for node in model.graph.node:
        node.name = node.doc_string = ""
    onnx.checker.check_model(model)
    onnx.save(model, path)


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
