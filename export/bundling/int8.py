"""An MD-Net's graph in 8-bit whole numbers, for processors that have dot products of them.

SeisFormer has none: it would gain next to nothing, since most of its time goes on narrow layers and small steps.
"""

import logging
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from onnxruntime.quantization import CalibrationDataReader, QuantFormat, QuantType, quantize_static

Inputs = dict[str, np.ndarray]
# All that lies between the layers too, so that the numbers stay whole from the first to the last.
_OPERATORS = ("Conv", "Relu", "MaxPool", "Mul", "Concat", "Pad", "Transpose", "Reshape", "Slice")


class _Examples(CalibrationDataReader):
    def __init__(self, examples: Iterable[Inputs]) -> None:
        self._examples = iter(examples)

    def get_next(self) -> Inputs | None:
        return next(self._examples, None)


def _simplified(source: Path, target: Path) -> onnx.ModelProto:
    """With the normalisations folded into the weights."""
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.optimized_model_filepath = str(target)
    options.log_severity_level = 4
    onnxruntime.InferenceSession(str(source), options, providers=["CPUExecutionProvider"])
    return onnx.load(target)


def write_int8(source: Path, target: Path, examples: Iterable[Inputs]) -> None:
    """Quantise a graph, with each layer's range taken from `examples`."""
    with tempfile.TemporaryDirectory() as folder:
        model = _simplified(source, Path(folder) / "simplified.onnx")
        handlers = list(logging.root.handlers)  # onnxruntime adds one, which would print each later note twice
        logging.disable(logging.WARNING)  # it advises the simplification that has just been made
        try:
            quantize_static(
                model,
                target,
                _Examples(examples),
                quant_format=QuantFormat.QOperator,
                op_types_to_quantize=list(_OPERATORS),
                per_channel=True,
                activation_type=QuantType.QUInt8,
                weight_type=QuantType.QInt8,
            )
        finally:
            logging.disable(logging.NOTSET)
            logging.root.handlers = handlers
    quantised = onnx.load(target)
    # onnxruntime lists all its own operator sets, at versions that an older one would refuse.
    used = {node.domain for node in quantised.graph.node}
    kept = [opset for opset in quantised.opset_import if opset.domain in used]
    quantised.ClearField("opset_import")
    quantised.opset_import.extend(kept)
    quantised.graph.ClearField("value_info")
    quantised.ir_version = onnx.load(source, load_external_data=False).ir_version
    target.write_bytes(quantised.SerializeToString())
