"""Which receivers have only a vertical, from a column of the receiver table."""

import logging
from collections.abc import Collection, Sequence

from calibration.sitefile.table import Column, Table, header_key

log = logging.getLogger("fracbox")
COMPONENT_COLUMNS = {"components": Column("components")}
_VERTICAL_ONLY = {"z", "v", "vertical", "1", "1c"}
_THREE = {"", "3", "3c"}
_THREE_LETTERS = {"enz", "12z", "xyz"}  # in any order


def read_vertical_only(table: Table, names: Sequence[str]) -> frozenset[str]:
    """The receivers that have no horizontals. A cell that is not understood gives three components, and a warning."""
    if "components" not in table:
        return frozenset()
    cells = table.texts("components", required=False)
    keys = [header_key(cell) for cell in cells]
    for line, cell, key in zip(table.lines, cells, keys, strict=True):
        if key not in _VERTICAL_ONLY | _THREE and "".join(sorted(key)) not in _THREE_LETTERS:
            log.warning("%s, line %d: components %r are taken as three; write Z or ZNE", table.path, line, cell)
            break
    return frozenset(name for name, key in zip(names, keys, strict=True) if key in _VERTICAL_ONLY)


def component_column(names: Sequence[str], vertical_only: Collection[str]) -> dict[str, list[object]]:
    """The column from which `read_vertical_only` gets these receivers."""
    return {"components": ["Z" if name in vertical_only else "3" for name in names]}
