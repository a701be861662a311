"""A user's own `calibration.py` comes earlier on Python's path than our package of that name, and so hides it."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PACKAGES = ("calibration", "control_room", "edge", "export", "firmware_bridge", "reporting")
_INSTALLED_IN = Path(__file__).resolve().parents[1]


class ShadowedError(ImportError):
    """Another module has the name of one of fracbox's packages."""


@contextmanager
def naming_shadows() -> Iterator[None]:
    """Raises ShadowedError, which names the file that is in the way, in place of the ImportError that it caused."""
    try:
        yield
    except ImportError as error:
        package = (error.name or "").partition(".")[0]
        file = getattr(sys.modules.get(package), "__file__", None)
        if package not in PACKAGES or file is None or Path(file).resolve().parent == _INSTALLED_IN / package:
            raise
        raise ShadowedError(f"{file} hides fracbox's own package {package!r}; rename or move it") from None
