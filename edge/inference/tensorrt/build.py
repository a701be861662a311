"""Building one engine. It runs as a process of its own, since the builder needs gigabytes and may crash.

python -m edge.inference.tensorrt.build GRAPH ENGINE SHAPES_JSON [MODULE] [--single]

MODULE is `tensorrt`, or a library with the same interface. TensorRT for RTX builds with no GPU.
"""

import importlib
import json
import os
import sys
from pathlib import Path

from edge.inference.lifetime import end_with_parent

_SINGLE_PRECISION = "--single"
_WORKSPACE_BYTES = 1 << 29  # a Jetson's GPU shares its memory with the rest of the box


def build(graph: str, shapes: dict[str, list[list[int]]], module: str = "tensorrt", is_half: bool = True) -> bytes:
    """A serialised engine. On failure the process exits with the reason.

    Args:
        graph: the path of an ONNX file.
        shapes: each input's least, usual and largest shape.
        module: the name of the TensorRT library.
        is_half: whether it may compute in half precision.
    """
    trt = importlib.import_module(module)
    logger = trt.Logger(trt.Logger.WARNING)
    builder = trt.Builder(logger)
    # Only TensorRT 8 must be told that the batch is an axis like any other. Later ones know strong types.
    flags = trt.NetworkDefinitionCreationFlag
    creation_flags = 0 if hasattr(flags, "STRONGLY_TYPED") else 1 << int(flags.EXPLICIT_BATCH)
    network = builder.create_network(creation_flags)
    parser = trt.OnnxParser(network, logger)
    if not parser.parse_from_file(graph):
        errors = [str(parser.get_error(index)) for index in range(parser.num_errors)]
        sys.exit("; ".join(errors) or "the graph cannot be parsed")

    config = builder.create_builder_config()
    config.set_memory_pool_limit(trt.MemoryPoolType.WORKSPACE, _WORKSPACE_BYTES)
    if is_half and hasattr(trt.BuilderFlag, "FP16"):  # from 11 on there is no flag, and the graph's types decide
        config.set_flag(trt.BuilderFlag.FP16)
    profile = builder.create_optimization_profile()
    for name, sizes in shapes.items():
        profile.set_shape(name, *map(tuple, sizes))
    config.add_optimization_profile(profile)
    engine = builder.build_serialized_network(network, config)
    if engine is None:
        sys.exit("the builder made no engine")
    return bytes(engine)


if __name__ == "__main__":
    end_with_parent(os.getppid())
    graph_path, engine_path, shapes_json, *rest = (word for word in sys.argv[1:] if word != _SINGLE_PRECISION)
    library = rest[0] if rest else "tensorrt"
    engine_bytes = build(graph_path, json.loads(shapes_json), library, _SINGLE_PRECISION not in sys.argv)
    Path(engine_path).write_bytes(engine_bytes)
