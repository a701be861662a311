"""Topic names."""

from urllib.parse import quote

ROOT = "fracbox/v1"
RELEASES = f"{ROOT}/releases"
_RESERVED = "/+#%"  # the separator, the wildcards, and the escape itself


def level(name: str) -> str:
    """A name as one topic level: wildcards, slashes and unprintable characters are percent-encoded."""
    return "".join(map(_escaped, name))


def box_topic(site: str, box: str) -> str:
    """What all of one box's topics begin with."""
    return f"{ROOT}/{level(site)}/{level(box)}"


def _escaped(character: str) -> str:
    if character in _RESERVED or not character.isprintable():
        return quote(character, safe="")
    return character
