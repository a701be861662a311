"""The C functions as Python sees them. Each array's type and shape is checked, since C would run past its end."""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np

from edge.cache import default_cache
from edge.kernels.library import load_library

Shape = tuple[int, ...]
_Memory = ctypes.c_char * 0


def _given(values: np.ndarray, kind: type, shape: Shape) -> np.ndarray:
    """Laid out for C, by a copy if need be. Raises ValueError unless it has that shape."""
    if values.shape != shape:
        raise ValueError(f"an array of shape {values.shape}, where one of {shape} is needed")
    return np.ascontiguousarray(values, kind)


def _address(values: np.ndarray) -> object:
    """Of its first number. numpy's own way, which alone takes any array, costs as much as a small kernel does."""
    return _Memory.from_buffer(values) if values.flags.carray else values.ctypes.data  # type: ignore[arg-type]


class Kernels:
    """The arguments are described in the C files."""

    def __init__(self, library: ctypes.CDLL) -> None:
        def bound(name: str, whole_numbers: int, numbers: int, arrays: int) -> Callable[..., None]:
            function = library[name]
            function.argtypes = (
                [ctypes.c_int64] * whole_numbers + [ctypes.c_double] * numbers + [ctypes.c_void_p] * arrays
            )
            function.restype = None
            return lambda *given: function(*given[:-arrays], *map(_address, given[-arrays:]))

        self._layered_rays = bound("layered_rays", 5, 2, 9)
        self._timing_misfit = bound("timing_misfit", 3, 1, 5)
        self._polarization_misfit = bound("polarization_misfit", 2, 2, 6)
        self._stack_runs = bound("stack_runs", 4, 0, 3)
        self._stack_arrivals = bound("stack_arrivals", 4, 1, 4)
        self._cut = bound("cut", 7, 0, 3)
        self._running_max = bound("running_max", 5, 0, 4)
        self._filter_sections = bound("filter_sections", 3, 0, 3)

    def layered_rays(
        self,
        points_m: np.ndarray,
        receivers: tuple[np.ndarray, np.ndarray, np.ndarray],
        tables: tuple[np.ndarray, np.ndarray],
        top_m: float,
        step_m: float,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Times, rises, and east and north. `receivers` are their places, sheets and statics."""
        (places_m, sheet, static_s), (table_s, rise_127) = receivers, tables
        points, count, (depths, offsets, sheets, _) = len(points_m), len(places_m), table_s.shape
        numbers = sheet.tolist()
        if min(depths, offsets) < 2 or min(numbers) < 0 or max(numbers) >= sheets:
            raise ValueError("the traveltime tables are not those of these receivers")
        outputs = np.empty((3, 2, count, points), np.float32)
        time_s, rise, apart_m = outputs
        self._layered_rays(
            *(points, count, depths, offsets, sheets, top_m, step_m),
            _given(points_m, np.float64, (points, 3)),
            _given(places_m, np.float64, (count, 3)),
            _given(sheet, np.int64, (count,)),
            _given(static_s, np.float64, (2, count)),
            _given(table_s, np.float32, (depths, offsets, sheets, 2)),
            _given(rise_127, np.int8, table_s.shape),
            *(time_s, rise, apart_m),
        )
        return time_s, rise, apart_m

    def timing_misfit(
        self, pick_s: np.ndarray, variance: np.ndarray, travel_s: np.ndarray, reweightings: int, freedom: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each point's origin time and misfit."""
        receivers, points = travel_s.shape
        origin_s, misfit = np.empty(points, np.float32), np.empty(points)
        self._timing_misfit(
            *(points, receivers, reweightings, freedom),
            _given(pick_s, np.float32, (receivers,)),
            _given(variance, np.float32, (receivers,)),
            _given(travel_s, np.float32, (receivers, points)),
            *(origin_s, misfit),
        )
        return origin_s, misfit

    def polarization_misfit(
        self,
        axis: np.ndarray,
        variance: np.ndarray,
        rays: tuple[np.ndarray, np.ndarray, np.ndarray],
        freedom: float,
        blur_m: float,
    ) -> np.ndarray:
        """Of each point. `rays` are their rises, and east and north."""
        rise, east_m, north_m = rays
        receivers, points = east_m.shape
        misfit = np.empty(points)
        self._polarization_misfit(
            *(points, receivers, freedom, blur_m),
            _given(axis, np.float32, (2, receivers, 3)),
            _given(variance, np.float32, (3, receivers)),
            _given(rise, np.float32, (2, receivers, points)),
            _given(east_m, np.float32, (receivers, points)),
            _given(north_m, np.float32, (receivers, points)),
            misfit,
        )
        return misfit

    def stack_runs(self, levels: np.ndarray, starts: np.ndarray, count: int) -> np.ndarray:
        """The stack (nodes, count) of levels (receivers, 2, samples), from starts (receivers, 2, nodes)."""
        (receivers, _, length), nodes = levels.shape, starts.shape[-1]
        stack = np.zeros((nodes, count), np.uint16)
        self._stack_runs(
            *(2 * receivers, length, nodes, count),
            _given(levels, np.uint16, (receivers, 2, length)),
            _given(starts, np.int32, (receivers, 2, nodes)),
            stack,
        )
        return stack

    def stack_arrivals(
        self, evidence: np.ndarray, arrivals: np.ndarray, shifts: np.ndarray, shortest_lag: float
    ) -> np.ndarray:
        """The scores (shifts, points)."""
        (receivers, _, length), points = evidence.shape, arrivals.shape[-1]
        scores = np.zeros((len(shifts), points), np.float32)
        self._stack_arrivals(
            *(receivers, length, points, len(shifts), shortest_lag),
            _given(evidence, np.float32, (receivers, 2, length)),
            _given(arrivals, np.float32, (2, receivers, points)),
            _given(shifts, np.int64, (len(shifts),)),
            scores,
        )
        return scores

    def cut(self, buffer: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
        """Of a buffer (receivers, rows, samples) of plain numbers, which may be a view of a longer one."""
        if buffer.strides[-1] != buffer.itemsize:
            buffer = buffer.copy()
        receivers, rows, held = buffer.shape
        pieces = np.empty((receivers, rows, length), buffer.dtype)
        sizes = receivers, rows, held, length, buffer.itemsize, *buffer.strides[:2]
        self._cut(*sizes, buffer, _given(starts, np.int64, (receivers,)), pieces)
        return pieces

    def running_max(self, values: np.ndarray, reaches: np.ndarray, first: int = 0, step: int = 1) -> np.ndarray:
        """Along the last axis, in single precision. The rows take the `reaches` in turn."""
        listed, length = reaches.tolist(), values.shape[-1]
        if min(listed) < 0 or first < 0 or step < 1:
            raise ValueError(f"reaches of {listed} samples, at every {step} from {first}")
        largest = np.empty((*values.shape[:-1], len(range(first, length, step))), np.float32)
        self._running_max(
            *(values.size // max(length, 1), length, len(listed), first, step),
            _given(reaches, np.int64, (len(listed),)),
            _given(values, np.float32, values.shape),
            *(np.empty(length + 2 * max(listed), np.float32), largest),
        )
        return largest

    def filter_sections(
        self, sections: np.ndarray, state: np.ndarray, channels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The output of channels (channels, samples), and the state (channels, 2 sections) after it."""
        (rows, length), count = channels.shape, len(sections)
        output, state = np.array(channels, float, order="C"), _given(state, np.float64, (rows, 2 * count)).copy()
        self._filter_sections(rows, length, count, _given(sections, np.float64, (count, 6)), state, output)
        return output, state


@cache
def compiled() -> Kernels | None:
    """None where they cannot be compiled."""
    library = load_library(default_cache() / "kernels")
    return Kernels(library) if library else None
