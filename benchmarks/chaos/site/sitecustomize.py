"""Loaded into a box under test: its networks fail, or its name lookups hang, while a file exists."""

import os
import socket
import time
from pathlib import Path
from typing import Any

from edge.inference.backend import OnnxGraph
from firmware_bridge.errors import ModelError

FLAGS = Path(os.environ["CHAOS_FLAGS"])
_run = OnnxGraph.run
_look_up = socket.getaddrinfo


def run(graph: OnnxGraph, inputs: dict[str, Any]) -> Any:
    """As a GPU that has broken down."""
    if "masks" in inputs and (FLAGS / "networks").exists():
        raise ModelError("CUDA error: an illegal memory access was encountered")
    return _run(graph, inputs)


def look_up(*args: Any, **more: Any) -> Any:
    """As a name server that does not answer."""
    while (FLAGS / "lookup").exists():
        time.sleep(0.1)
    return _look_up(*args, **more)


OnnxGraph.run = run
socket.getaddrinfo = look_up
