"""A channel's <Response>, as counts per m/s.

The shape is that of the analogue poles and zeros, and the level that of the overall sensitivity. Digital filters
are flat in the band that is measured, so they are left out.
"""

import math
import re
from xml.etree.ElementTree import Element

import numpy as np

from calibration.sitefile.stationxml.document import number
from edge.site.response import Response

_METRES = {"M": 1.0, "CM": 1e-2, "MM": 1e-3, "UM": 1e-6, "NM": 1e-9}
_DERIVATIVES = {"": -1, "/S": 0, "/S2": 1, "/S/S": 1}  # how often ground velocity is differentiated
_TO_RADIANS = {"LAPLACE (RADIANS/SECOND)": 1.0, "LAPLACE (HERTZ)": 2 * math.pi}
_MOST_ROOTS = 64
_MOST_DISAGREEMENT = 2.0  # between the sensitivity and the product of the stages' gains


def _ground_unit(name: str) -> tuple[float, int]:
    """Metres in the unit's length, and how often it differentiates velocity."""
    bare_name = re.sub(r"[\s*^()]", "", name.upper()).replace("SEC", "S")
    length, slash, rest = bare_name.partition("/")
    if length not in _METRES or slash + rest not in _DERIVATIVES:
        raise ValueError(f"its input is in {name[:20]!r}, which is no ground motion")
    return _METRES[length], _DERIVATIVES[slash + rest]


def _roots(stages: list[Element], tag: str) -> list[complex]:
    roots = []
    for stage in stages:
        factor = _TO_RADIANS[(stage.findtext("PzTransferFunctionType") or "").strip().upper()]
        for root in stage.findall(tag):
            roots.append(factor * complex(number(root, "Real") or 0, number(root, "Imaginary") or 0))
    if len(roots) > _MOST_ROOTS:
        raise ValueError(f"it has more than the limit of {_MOST_ROOTS} poles or zeros")
    return roots


def _stage_product(response: Element, frequency_hz: float, shape: Response) -> float | None:
    """The sensitivity at a frequency as the product of the stages' gains, if all of them state a gain."""
    stages = response.findall("Stage")
    gains = [number(stage, "StageGain/Value") for stage in stages]
    if not gains or not all(gains):
        return None
    sensor_hz = number(stages[0], "StageGain/Frequency") or frequency_hz
    return float(np.prod(np.array(gains, float)) * abs(shape.at(frequency_hz) / shape.at(sensor_hz)))


def _read(response: Element) -> Response:
    analogue = [
        stage
        for stage in response.findall("Stage/PolesZeros")
        if (stage.findtext("PzTransferFunctionType") or "").strip().upper() in _TO_RADIANS
    ]
    unit = response.findtext("InstrumentSensitivity/InputUnits/Name") or response.findtext("Stage/*/InputUnits/Name")
    if not unit:
        raise ValueError("it has no response")
    metres, derivatives = _ground_unit(unit)
    zeros = _roots(analogue, "Zero")
    poles = _roots(analogue, "Pole")
    if any(pole.real > 0 for pole in poles):
        raise ValueError("its response has a pole in the right half plane")
    shape = Response(1.0, tuple(zeros), tuple(poles))
    stated_hz = number(response, "InstrumentSensitivity/Frequency") or number(response, "Stage/StageGain/Frequency")
    frequency_hz = abs(stated_hz or 1.0)  # accelerometers often state theirs at zero
    product = _stage_product(response, frequency_hz, shape)
    sensitivity = number(response, "InstrumentSensitivity/Value") or product
    if not sensitivity:
        raise ValueError("its response has no sensitivity")
    has_all_stages = len(response.findall("Stage")) > 1
    if product and has_all_stages and not 1 / _MOST_DISAGREEMENT < abs(product / sensitivity) < _MOST_DISAGREEMENT:
        raise ValueError(f"its sensitivity is {sensitivity:.3g}, but its stages give {product:.3g}")
    scale = sensitivity / metres / abs(shape.at(frequency_hz))
    # With no poles, a seismometer is known to be flat only about the frequency of its sensitivity, and above.
    lowest_hz = 0.0 if poles or derivatives == 1 else frequency_hz / 2
    zeros += [0j] * derivatives  # each derivative of velocity is a zero at the origin, and an integral is a pole
    poles += [0j] * -derivatives
    return Response(float(scale), tuple(zeros), tuple(poles), lowest_hz)


def read_response(channel: Element) -> Response | str:
    """The response, or why there is none that can be used."""
    response = channel.find("Response")
    if response is None:
        return "it has no response"
    try:
        with np.errstate(all="raise"):
            return _read(response)
    except ValueError as error:
        return str(error)
    except ArithmeticError:
        return "its response has no finite gain"
