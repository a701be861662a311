"""The C files beside this one, compiled on first use and cached as the traveltime tables are.

So the wheel is the same for every machine, and a start costs no more than opening a small file.
"""

import ctypes
import hashlib
import logging
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

from edge.cpu import features

log = logging.getLogger("fracbox")
_SOURCES = sorted(Path(__file__).parent.glob("*.c"))
# No flag reorders or fuses arithmetic, so the numbers depend as little as they can on the compiler.
_FLAGS = ("-std=c99", "-O3", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math", "-fPIC", "-shared")
_COMPILER_TIMEOUT_S = 120


def _flags() -> tuple[str, ...]:
    """With the wider vectors of a processor that has them."""
    return (*_FLAGS, "-mavx2") if "avx2" in features() else _FLAGS


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"|".join(parts)).hexdigest()[:16]


def _key() -> str:
    """A digest of all that the library depends on."""
    settings = " ".join([platform.system(), platform.machine(), *_flags()])
    return _digest(settings.encode(), *(path.read_bytes() for path in _SOURCES))


def _open(path: Path) -> ctypes.CDLL:
    """Its calls keep Python's lock, since handing that over would take longer than they do."""
    return ctypes.PyDLL(str(path))


def _open_cached(folder: Path) -> ctypes.CDLL | None:
    """A file is named for its contents too, since loading a damaged one could end the process."""
    with suppress(OSError):
        for path in folder.glob(f"{_key()}-*.so"):
            if path.stem.endswith(_digest(path.read_bytes())):
                return _open(path)
    return None


def _store(built: Path, folder: Path) -> None:
    """Copy a compiled library into the cache. Raises OSError."""
    folder.mkdir(parents=True, exist_ok=True)
    data = built.read_bytes()
    with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
        file.write(data)
    Path(file.name).replace(folder / f"{_key()}-{_digest(data)}.so")


def _compile(compiler: list[str], folder: Path) -> ctypes.CDLL:
    """Compile, cache and open the library. Raises OSError or SubprocessError."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "kernels.so"
        command = [*compiler, *_flags(), "-o", str(path), *map(str, _SOURCES), "-lm"]
        subprocess.run(command, check=True, capture_output=True, timeout=_COMPILER_TIMEOUT_S)
        with suppress(OSError):  # a cache that cannot be written only costs time
            _store(path, folder)
        return _open_cached(folder) or _open(path)


def load_library(folder: Path) -> ctypes.CDLL | None:
    """From the cache `folder`, or else from the compiler that CC names, or `cc`. None if there is none that works."""
    if library := _open_cached(folder):
        return library
    try:
        compiler = shlex.split(os.environ.get("CC", "")) or ["cc"]
        return _compile(compiler, folder) if shutil.which(compiler[0]) else None
    except (OSError, ValueError, subprocess.SubprocessError) as error:
        stderr = getattr(error, "stderr", None) or b""
        first_message, _, _ = stderr.decode(errors="replace").strip().partition("\n")
        reason = first_message or error
        log.warning("the inner loops cannot be compiled (%s); their slower forms give the same events", reason)
        return None
