"""A copy of a running pipeline, which shares with it all that never changes."""

import io
import pickle
from types import FunctionType
from typing import Any, TypeVar

import numpy as np

from edge.inference.executor import Executor
from edge.inference.pickers import Pickers
from edge.inference.stack_graph import StackGraph
from edge.processing.context import ProcessingContext
from edge.processing.detection.stack.geometry import StackGeometry
from edge.processing.detection.stack.scan import ScanLayout
from edge.processing.waveforms.traces import Traces
from edge.site.instruments import Instruments
from edge.site.sensors import Sensors
from edge.site.site import Site
from edge.site.tables import Tables
from firmware_bridge.frames import Frame

T = TypeVar("T")
# Beside the processing context and its parts. These never change either, and are large or cannot be copied.
_SHARED_TYPES = (Frame, Traces, Site, Tables, Instruments, Sensors, Pickers, Executor, FunctionType)
_SHARED_TYPES_OF_STACK = (StackGeometry, ScanLayout, StackGraph)


class _Shared:
    """Stands for a shared object in a pickle, as a call of this class with the object's index."""


class _StatePickler(pickle.Pickler):
    """Pickles an object's state. In place of a shared object it writes that object's index in `shared`."""

    def __init__(self, file: io.BytesIO, context: ProcessingContext) -> None:
        self.buffers: list[pickle.PickleBuffer] = []  # the arrays' memory, which is not written to the file
        self.shared: list[object] = []
        self._context_ids = {id(part) for part in (context, *vars(context).values())}
        super().__init__(file, pickle.HIGHEST_PROTOCOL, buffer_callback=self.buffers.append)

    def reducer_override(self, value: object) -> Any:
        """Unlike `persistent_id`, this is not called for each number and tuple, which would take most of the time."""
        if not (isinstance(value, _SHARED_TYPES + _SHARED_TYPES_OF_STACK) or id(value) in self._context_ids):
            return NotImplemented
        self.shared.append(value)
        return _Shared, (len(self.shared) - 1,)


class _StateUnpickler(pickle.Unpickler):
    """Rebuilds what a `_StatePickler` has written, with copies of its arrays."""

    def __init__(self, file: io.BytesIO, pickler: _StatePickler) -> None:
        super().__init__(file, buffers=(np.array(buffer.raw()) for buffer in pickler.buffers))
        self._shared = pickler.shared

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        return self._shared.__getitem__ if found is _Shared else found


def copy_state(original: T, context: ProcessingContext) -> T:
    """A deep copy of all in `original` that can change.

    It goes through pickle because `copy.deepcopy` cannot be told by type what to share.

    Args:
        original: a pipeline, or a part of one.
        context: its processing context, which is shared, as are frames and traces.
    """
    file = io.BytesIO()
    pickler = _StatePickler(file, context)
    pickler.dump(original)
    file.seek(0)
    copy: T = _StateUnpickler(file, pickler).load()
    return copy
