"""Microseismic picking and location. What `__all__` names is the whole public Python API."""

from fracbox.shadowing import naming_shadows

with naming_shadows():
    from edge.catalogue.records import Estimate, Event, Pick, Size
    from firmware_bridge.errors import FracboxError
    from fracbox.api import pick, process

__version__ = "0.1.0"
__all__ = ["Estimate", "Event", "FracboxError", "Pick", "Size", "__version__", "pick", "process"]
