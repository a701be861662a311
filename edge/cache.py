"""Where things are kept that can be made again."""

import os
from pathlib import Path


def default_cache() -> Path:
    """The user's cache folder for fracbox."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fracbox"
