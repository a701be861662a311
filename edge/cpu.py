"""What this processor can do."""

from pathlib import Path

_CPU_INFO = Path("/proc/cpuinfo")


def features() -> set[str]:
    """The words in Linux's account of it, among them its instruction sets. There are none on other systems."""
    try:
        return set(_CPU_INFO.read_text().split())
    except OSError:
        return set()
