"""Each receiver's own sensor, from columns of the receiver table."""

import numpy as np

from calibration.sitefile.table import Column, Table, header_key
from edge.site.response import Response
from edge.site.settings import Sensor

SENSOR_COLUMNS = {
    "sensor_type": Column("sensortype"),
    "counts_per_m_s": Column("countsperms countsms", {}),
    "counts_per_m_s2": Column("countsperms2 countsms2", {}),
    "sensitivity": Column("sensitivity", {}),
    "natural_frequency": Column("naturalfrequency f0", {"hz": 1.0}),
    "damping": Column("damping", {}),
}
_GEOPHONE = "geophone"
_BROADBAND = "broadband"
_ACCELEROMETER = "accelerometer"
KINDS = {"geophone": _GEOPHONE, "shortperiod": _GEOPHONE, "broadband": _BROADBAND, "seismometer": _BROADBAND}
KINDS |= {"accelerometer": _ACCELEROMETER, "mems": _ACCELEROMETER, "fba": _ACCELEROMETER}


def _response(kind: str, values: dict[str, float], usual: Sensor) -> Response | None:
    """From one row, in which what is empty is NaN. None if the row leaves all to [sensor]. Raises ValueError."""
    given = {name: value for name, value in values.items() if not np.isnan(value)}
    if kind and header_key(kind) not in KINDS:
        raise ValueError(f"sensor type {kind!r} is not known; write {_GEOPHONE}, {_BROADBAND} or {_ACCELEROMETER}")
    if any(value <= 0 for value in given.values()):
        raise ValueError("a sensitivity, natural frequency or damping is not above zero; leave an unknown one empty")
    if not (kind or given):
        return None
    kind = KINDS[header_key(kind)] if kind else _ACCELEROMETER if "counts_per_m_s2" in given else _GEOPHONE
    own, other = ("counts_per_m_s2", "counts_per_m_s")[:: 1 if kind == _ACCELEROMETER else -1]
    if other in given:
        raise ValueError(f"{other} is given for a sensor of type {kind}; use {own}")
    sensitivity = given.get(own) or given.get("sensitivity") or (usual.counts_per_m_s if kind == _GEOPHONE else None)
    if sensitivity is None:
        raise ValueError(f"the {kind} has no sensitivity; give it in a column {own}")
    if kind == _ACCELEROMETER:
        return Response.of_acceleration(sensitivity)
    natural_hz = given.get("natural_frequency", usual.natural_frequency_hz if kind == _GEOPHONE else None)
    return Response.of_velocity(sensitivity, natural_hz, given.get("damping", usual.damping))


def read_sensors(table: Table, names: list[str], usual: Sensor) -> dict[str, Response]:
    """By receiver, for those whose rows say anything. Raises SiteError."""
    kinds = table.texts("sensor_type", False) if "sensor_type" in table else [""] * len(names)
    columns = {name: table.numbers(name, np.nan) for name in SENSOR_COLUMNS if name != "sensor_type"}
    declared = {}
    for row, name in enumerate(names):
        try:
            response = _response(kinds[row], {key: float(values[row]) for key, values in columns.items()}, usual)
        except ValueError as error:
            raise table.error(str(error), table.lines[row]) from None
        if response:
            declared[name] = response
    return declared


def sensor_columns(names: tuple[str, ...], declared: dict[str, Response]) -> dict[str, list[object]]:
    """The columns from which `read_sensors` gets these responses."""
    rows = []
    for response in map(declared.get, names):
        if response is None:
            rows.append(("", np.nan, np.nan, np.nan))
        elif response.poles:
            omega = np.sqrt(np.prod(response.poles).real)
            rows.append((_GEOPHONE, response.scale, omega / (2 * np.pi), -np.sum(response.poles).real / (2 * omega)))
        else:
            rows.append((_ACCELEROMETER if response.zeros else _BROADBAND, response.scale, np.nan, np.nan))
    headers = ("sensor_type", "sensitivity", "natural_frequency_hz", "damping")
    return {header: list(cells) for header, cells in zip(headers, zip(*rows, strict=True), strict=True)}
