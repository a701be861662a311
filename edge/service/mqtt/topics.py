"""Topic names."""

from urllib.parse import quote

ROOT = "fracbox/v1"
RELEASES = f"{ROOT}/releases"


def level(name: str) -> str:
    """A name as one topic level: wildcards, slashes and unprintable characters are percent-encoded."""
    return "".join(quote(c, safe="") if c in "/+#%" or not c.isprintable() else c for c in name)


def box_topic(site: str, box: str) -> str:
    """What all of one box's topics begin with."""
    return f"{ROOT}/{level(site)}/{level(box)}"
