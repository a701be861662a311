"""What this processor can do."""

from functools import cache
from pathlib import Path

_CPU_INFO = Path("/proc/cpuinfo")


@cache
def features() -> frozenset[str]:
    """The words in Linux's account of it, among them its instruction sets. There are none on other systems."""
    try:
        return frozenset(_CPU_INFO.read_text().split())
    except OSError:
        return frozenset()
