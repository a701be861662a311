"""Sets of good-looking picks that are no event."""

import numpy as np

from edge.conditioning.conditioner import Conditioner
from edge.picking.picker import Picked


def veto(picked: Picked, traces: Conditioner) -> str | None:
    """Why this is no event, if it is none."""
    return None
