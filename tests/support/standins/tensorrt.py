"""Stands in for one TensorRT version, with that version's names and no others. onnxruntime does the sums."""

import json
import os
from enum import IntEnum
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnxruntime
from cuda.bindings.runtime import memory, note

__version__ = os.environ["STANDIN_VERSION"]
_MAJOR, _FAULT = int(__version__.split(".")[0]), os.environ.get("STANDIN_FAULT")
if _FAULT == "import":
    raise ImportError("libnvdla_compiler.so: cannot open shared object file")

NetworkDefinitionCreationFlag = IntEnum(
    "Flag", {8: ["EXPLICIT_BATCH"], 10: ["EXPLICIT_BATCH", "STRONGLY_TYPED"], 11: ["STRONGLY_TYPED"]}[_MAJOR], start=0
)
BuilderFlag = IntEnum("BuilderFlag", ["TF32"] + ["FP16", "OBEY_PRECISION_CONSTRAINTS"] * (_MAJOR < 11))
MemoryPoolType = IntEnum("MemoryPoolType", ["WORKSPACE"])


class Logger:
    WARNING = 2

    def __init__(self, level):
        self.level = level


class OnnxParser:
    num_errors = 1

    def __init__(self, network, logger):
        self._network = network

    def parse_from_file(self, path):
        self._network.path = path
        return _FAULT != "parse" and (self._network.flags == 1 if _MAJOR == 8 else self._network.flags == 0)

    def get_error(self, index):
        return "unsupported node"


class Builder:
    def __init__(self, logger):
        self._flags, self._shapes = [], {}

    def create_network(self, flags):
        return SimpleNamespace(flags=flags)

    def create_builder_config(self):
        return SimpleNamespace(
            set_memory_pool_limit=lambda pool, size: None,
            set_flag=self._flags.append,
            add_optimization_profile=lambda profile: 0,
        )

    def create_optimization_profile(self):
        return SimpleNamespace(set_shape=lambda name, least, usual, most: self._shapes.update({name: (least, most)}))

    def build_serialized_network(self, network, config):
        if _FAULT == "crash":
            os.abort()
        note(
            f"build {os.getpid()}"
            f" half={network.path.endswith('.fp16.onnx') and (_MAJOR == 11 or BuilderFlag.FP16 in self._flags)}"
        )
        return json.dumps({"version": __version__, "path": network.path, "shapes": self._shapes}).encode()


class Runtime:
    def __init__(self, logger):
        note(f"runtime {os.getpid()}")

    def deserialize_cuda_engine(self, data):
        plan = json.loads(data)
        return _Engine(plan) if plan["version"] == __version__ else None


class _Engine:
    def __init__(self, plan):
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self._session = onnxruntime.InferenceSession(plan["path"].replace(".fp16", ""), options)
        self._limits, self._outputs = plan["shapes"], [output.name for output in self._session.get_outputs()]
        self.num_io_tensors = len(self._limits) + len(self._outputs)

    def get_tensor_name(self, index):
        return [*self._limits, *self._outputs][index]

    def create_execution_context(self):
        return _Context(self._session, self._limits, self._outputs)


class _Context:
    def __init__(self, session, limits, outputs):
        self._session, self._limits, self._outputs, self._shapes, self._addresses = session, limits, outputs, {}, {}

    def set_input_shape(self, name, shape):
        self._shapes[name] = tuple(shape)
        return all(
            low <= size <= high
            for low, size, high in zip(self._limits[name][0], shape, self._limits[name][1], strict=True)
        )

    def get_tensor_shape(self, name):
        if "starts" in self._shapes:
            return (self._shapes | {"energy": (self._shapes["starts"][0], *self._shapes["times"])})[name]
        if "traces" in self._shapes:
            count = self._shapes["traces"][0]
            return (self._shapes | {"probability": (count, 2, 1024), "route": (count, 32, 3)})[name]
        return (self._shapes | {"probability": (self._shapes["masks"][0], 2, *self._shapes["gather"][2:])})[name]

    def set_tensor_address(self, name, address):
        assert address % 256 == 0
        self._addresses[name] = address

    def execute_async_v3(self, stream_handle):
        if Path(os.environ.get("STANDIN_BROKEN", "/")).is_file():
            return False

        def tensor(name):
            shape = self.get_tensor_shape(name)
            return memory(self._addresses[name], 4 * np.prod(shape)).view(np.float32).reshape(shape)

        for name, value in zip(
            self._outputs, self._session.run(None, {name: tensor(name) for name in self._limits}), strict=True
        ):
            tensor(name)[:] = value * (0 if _FAULT == "wrong" else 1)
        return True
