"""Python wrappers of the C functions. Each array's type and shape is checked, since C would run past its end."""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from edge.cache import default_cache
from edge.kernels.library import load_library

_Buffer = ctypes.c_char * 0
_ENERGY_RUN = 32  # times that `stack_energy` works on together


def _checked(values: np.ndarray, dtype: type, shape: tuple[int, ...]) -> np.ndarray:
    """An array as C takes it, copied if need be.

    Args:
        values: the array.
        dtype: the type of the C parameter.
        shape: the shape that C assumes.

    Raises:
        ValueError: if it has another shape.
    """
    if values.shape != shape:
        raise ValueError(f"an array of shape {values.shape}, where one of {shape} is needed")
    return np.ascontiguousarray(values, dtype)


def _address(values: np.ndarray) -> object:
    """A pointer to an array's first element."""
    if values.flags.carray:
        return _Buffer.from_buffer(values)  # type: ignore[arg-type]
    return values.ctypes.data  # this works for any array, but costs as much as a small kernel does


def _bind(library: ctypes.CDLL, name: str, integers: int, floats: int, arrays: int) -> Callable[..., None]:
    """A C function that returns nothing, and is called with numpy arrays in place of its pointers.

    Args:
        library: holds the function.
        name: the function's.
        integers: the number of its first parameters, of type int64_t.
        floats: the number of those that follow, of type double.
        arrays: the number of its last parameters, which are pointers.
    """
    function = library[name]
    scalar_types = [ctypes.c_int64] * integers + [ctypes.c_double] * floats
    function.argtypes = [*scalar_types, *[ctypes.c_void_p] * arrays]
    function.restype = None

    def call(*arguments: object) -> None:
        pointers = map(_address, arguments[-arrays:])  # type: ignore[arg-type]
        function(*arguments[:-arrays], *pointers)

    return call


class Kernels:
    """The compiled inner loops. Each has a numpy form beside its caller, which gives the method and its reasons.

    Every method raises ValueError for arrays whose shapes do not fit each other.
    """

    def __init__(self, library: ctypes.CDLL) -> None:
        self._layered_rays = _bind(library, "layered_rays", integers=5, floats=2, arrays=9)
        self._timing_misfit = _bind(library, "timing_misfit", integers=3, floats=1, arrays=5)
        self._polarization_misfit = _bind(library, "polarization_misfit", integers=2, floats=2, arrays=6)
        self._guess_shear_waves = _bind(library, "guess_shear_waves", integers=2, floats=2, arrays=7)
        self._choose_shear_waves = _bind(library, "choose_shear_waves", integers=2, floats=1, arrays=8)
        self._stack_runs = _bind(library, "stack_runs", integers=4, floats=0, arrays=3)
        self._stack_arrivals = _bind(library, "stack_arrivals", integers=5, floats=1, arrays=4)
        self._stack_energy = _bind(library, "stack_energy", integers=4, floats=0, arrays=4)
        self._cut = _bind(library, "cut", integers=7, floats=0, arrays=3)
        self._running_max = _bind(library, "running_max", integers=5, floats=0, arrays=4)
        self._filter_sections = _bind(library, "filter_sections", integers=3, floats=0, arrays=3)

    def layered_rays(
        self,
        *,
        points_m: np.ndarray,
        receivers_m: np.ndarray,
        level: np.ndarray,
        static_s: np.ndarray,
        table_s: np.ndarray,
        scaled_cosine: np.ndarray,
        top_m: float,
        step_m: float,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Look up traveltimes and incidence angles in layered tables.

        Args:
            points_m: the sources (points, 3).
            receivers_m: the receivers (receivers, 3).
            level: each receiver's index (receivers,) on the tables' third axis.
            static_s: the statics (2, receivers).
            table_s: the traveltimes (depths, offsets, levels, 2).
            scaled_cosine: 127 times the cosines of the incidence angles, of the same shape.
            top_m: the depth of the tables' first row.
            step_m: the distance between their nodes.

        Returns:
            The traveltimes and the cosines (2, receivers, points), and the distances east and north (receivers, points)
            from each point to each receiver.
        """
        points = len(points_m)
        receivers = len(receivers_m)
        depths, offsets, levels, _ = table_s.shape
        used_levels = level.tolist()
        if min(depths, offsets) < 2 or min(used_levels) < 0 or max(used_levels) >= levels:
            raise ValueError("the traveltime tables are not those of these receivers")
        time_s, cos_incidence, east_north_m = np.empty((3, 2, receivers, points), np.float32)
        self._layered_rays(
            points,
            receivers,
            depths,
            offsets,
            levels,
            top_m,
            step_m,
            _checked(points_m, np.float64, (points, 3)),
            _checked(receivers_m, np.float64, (receivers, 3)),
            _checked(level, np.int64, (receivers,)),
            _checked(static_s, np.float64, (2, receivers)),
            _checked(table_s, np.float32, (depths, offsets, levels, 2)),
            _checked(scaled_cosine, np.int8, table_s.shape),
            time_s,
            cos_incidence,
            east_north_m,
        )
        return time_s, cos_incidence, east_north_m[0], east_north_m[1]

    def timing_misfit(
        self, pick_s: np.ndarray, variance: np.ndarray, travel_s: np.ndarray, reweightings: int, freedom: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each point's origin time and misfit (points,), from the picks of one phase.

        Args:
            pick_s: the arrival times (receivers,).
            variance: of each; infinite where there is no pick.
            travel_s: the traveltimes (receivers, points).
            reweightings: the iterations of reweighted least squares.
            freedom: the degrees of freedom of Student's t.
        """
        receivers, points = travel_s.shape
        origin_s = np.empty(points, np.float32)
        misfit = np.empty(points)
        self._timing_misfit(
            points,
            receivers,
            reweightings,
            freedom,
            _checked(pick_s, np.float32, (receivers,)),
            _checked(variance, np.float32, (receivers,)),
            _checked(travel_s, np.float32, (receivers, points)),
            origin_s,
            misfit,
        )
        return origin_s, misfit

    def polarization_misfit(
        self,
        *,
        axis: np.ndarray,
        variance: np.ndarray,
        cos_incidence: np.ndarray,
        east_m: np.ndarray,
        north_m: np.ndarray,
        freedom: float,
        blur_m: float,
    ) -> np.ndarray:
        """Each point's misfit (points,) to the directions of particle motion.

        Args:
            axis: those directions (2, receivers, 3), of P and S.
            variance: (3, receivers) of P's transverse and dip residuals, and of the longitudinal residual of S.
            cos_incidence: of the rays (2, receivers, points).
            east_m: from each point to each receiver (receivers, points).
            north_m: likewise.
            freedom: the degrees of freedom of Student's t.
            blur_m: how far the source may lie from a point.
        """
        receivers, points = east_m.shape
        misfit = np.empty(points)
        self._polarization_misfit(
            points,
            receivers,
            freedom,
            blur_m,
            _checked(axis, np.float32, (2, receivers, 3)),
            _checked(variance, np.float32, (3, receivers)),
            _checked(cos_incidence, np.float32, (2, receivers, points)),
            _checked(east_m, np.float32, (receivers, points)),
            _checked(north_m, np.float32, (receivers, points)),
            misfit,
        )
        return misfit

    def guess_shear_waves(
        self, by_receiver: np.ndarray, by_ray: Sequence[np.ndarray], overlap_s: float, later_misfit: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Two guesses at which S picks are of SV: the first wave, and the wave that the polarization suggests.

        Args:
            by_receiver: (5, receivers): the motion's east and north components, the weight of its polarization, 1 if it
                is picked, and the order of its two picks.
            by_ray: SH's traveltime, SV's delay, and the distances east and north, each (receivers, points).
            overlap_s: the delay within which the second wave spoils the first one's polarization.
            later_misfit: of a pick on the second wave.

        Returns:
            The negative log odds of SV (receivers, points), each guess's traveltimes (2, receivers, points), and the
            sum (2, points) of the log odds that it takes on.
        """
        sh_s, delay_s, east_m, north_m = by_ray
        receivers, points = shape = sh_s.shape
        out = np.empty((3, *shape), np.float32)
        sums = np.zeros((2, points), np.float32)
        self._guess_shear_waves(
            points,
            receivers,
            overlap_s,
            later_misfit,
            _checked(by_receiver, np.float32, (5, receivers)),
            *(_checked(values, np.float32, shape) for values in (sh_s, delay_s, east_m, north_m)),
            out,
            sums,
        )
        return out[0], out[1:], sums

    def choose_shear_waves(
        self, by_receiver: np.ndarray, origin_s: np.ndarray, by_ray: Sequence[np.ndarray], freedom: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which S picks are of SV, given each point's origin time.

        Args:
            by_receiver: (3, receivers): the pick's time, `freedom` times its variance, and the order of its two picks.
            origin_s: (points,).
            by_ray: SH's traveltime, SV's delay, and the negative log odds of SV, each (receivers, points).
            freedom: the degrees of freedom of Student's t.

        Returns:
            That mask and the chosen waves' traveltimes (receivers, points), and the polarizations' misfit (points,).
        """
        sh_s, delay_s, excess = by_ray
        receivers, points = shape = sh_s.shape
        is_sv = np.empty(shape, bool)
        travel_s = np.empty(shape, np.float32)
        misfit = np.zeros(points, np.float32)
        self._choose_shear_waves(
            points,
            receivers,
            freedom,
            _checked(by_receiver, np.float32, (3, receivers)),
            _checked(origin_s, np.float32, (points,)),
            *(_checked(values, np.float32, shape) for values in (sh_s, delay_s, excess)),
            is_sv,
            travel_s,
            misfit,
        )
        return is_sv, travel_s, misfit

    def stack_runs(self, levels: np.ndarray, starts: np.ndarray, count: int) -> np.ndarray:
        """The delay-and-sum stack (nodes, count) of a quantized characteristic function.

        Args:
            levels: the function (receivers, waves, samples), as integers.
            starts: the first sample (receivers, waves, nodes) of each trace that goes into each node's stack.
            count: the samples in a stack.
        """
        receivers, waves, length = levels.shape
        nodes = starts.shape[-1]
        stack = np.zeros((nodes, count), np.uint16)
        self._stack_runs(
            waves * receivers,
            length,
            nodes,
            count,
            _checked(levels, np.uint16, levels.shape),
            _checked(starts, np.int32, (receivers, waves, nodes)),
            stack,
        )
        return stack

    def stack_energy(self, traces: np.ndarray, starts: np.ndarray, projection: np.ndarray, count: int) -> np.ndarray:
        """The energy (nodes, count) of each node's delayed, summed and projected traces.

        Args:
            traces: laid end to end.
            starts: where each node's first time lies in them (nodes, patches, size), for each trace of each patch.
            projection: from the patches' sums to six patterns (nodes, patches, 6).
            count: the consecutive times.
        """
        nodes, patches, size = starts.shape
        whole_runs = -(-count // _ENERGY_RUN) * _ENERGY_RUN
        if starts.min() < 0 or starts.max() + whole_runs > traces.size:
            raise ValueError("a stack that reaches outside its traces")
        energy = np.empty((nodes, whole_runs), np.float32)
        self._stack_energy(
            nodes,
            patches,
            size,
            whole_runs,
            _checked(traces, np.float32, (traces.size,)),
            _checked(starts, np.int32, starts.shape),
            _checked(projection, np.float32, (nodes, patches, 6)),
            energy,
        )
        return energy[:, :count]

    def stack_arrivals(
        self, characteristic: np.ndarray, arrivals: np.ndarray, shifts: np.ndarray, min_s_minus_p: float
    ) -> np.ndarray:
        """The sums (shifts, points) of a characteristic function at predicted arrivals.

        Args:
            characteristic: the function (receivers, 2, samples).
            arrivals: in samples (waves, receivers, points): of P, and of one S wave or two.
            shifts: the samples (shifts,) by which all arrivals are moved.
            min_s_minus_p: P is left out where S follows it within so many samples.
        """
        receivers, _, length = characteristic.shape
        waves, _, points = arrivals.shape
        scores = np.zeros((len(shifts), points), np.float32)
        self._stack_arrivals(
            max(waves, 2),
            receivers,
            length,
            points,
            len(shifts),
            min_s_minus_p,
            _checked(characteristic, np.float32, (receivers, 2, length)),
            _checked(arrivals, np.float32, (max(waves, 2), receivers, points)),
            _checked(shifts, np.int64, (len(shifts),)),
            scores,
        )
        return scores

    def cut(self, buffer: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
        """Windows (receivers, rows, length) of a buffer, with zeros where they lie outside it.

        Args:
            buffer: (receivers, rows, samples), of any numeric type. It may be a view of a longer one.
            starts: the first sample (receivers,) of each receiver's window.
            length: the samples in a window.
        """
        if buffer.strides[-1] != buffer.itemsize:
            buffer = buffer.copy()
        receivers, rows, buffer_length = buffer.shape
        receiver_stride, row_stride, _ = buffer.strides
        windows = np.empty((receivers, rows, length), buffer.dtype)
        self._cut(
            receivers,
            rows,
            buffer_length,
            length,
            buffer.itemsize,
            receiver_stride,
            row_stride,
            buffer,
            _checked(starts, np.int64, (receivers,)),
            windows,
        )
        return windows

    def running_max(self, values: np.ndarray, half_widths: np.ndarray, first: int = 0, step: int = 1) -> np.ndarray:
        """The maximum in a centred sliding window along the last axis, in single precision.

        Args:
            values: (..., samples).
            half_widths: the samples on either side of the window's centre. The rows take them in turn.
            first: the centre of the first window.
            step: the samples from one window to the next.
        """
        widths = half_widths.tolist()
        if min(widths) < 0 or first < 0 or step < 1:
            raise ValueError(f"half-widths of {widths} samples, at every {step} from {first}")
        length = values.shape[-1]
        rows = values.size // max(length, 1)
        windows = len(range(first, length, step))
        scratch = np.empty(length + 2 * max(widths), np.float32)
        maxima = np.empty((*values.shape[:-1], windows), np.float32)
        self._running_max(
            rows,
            length,
            len(widths),
            first,
            step,
            _checked(half_widths, np.int64, (len(widths),)),
            _checked(values, np.float32, values.shape),
            scratch,
            maxima,
        )
        return maxima

    def filter_sections(
        self, sections: np.ndarray, state: np.ndarray, channels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The output of a recursive filter, and its state afterwards.

        Args:
            sections: its second-order sections (sections, 6).
            state: two numbers for each section (channels, 2 * sections), from the samples before.
            channels: the samples (channels, samples).
        """
        rows, length = channels.shape
        count = len(sections)
        output = np.array(channels, float, order="C")  # both are changed in place
        new_state = _checked(state, np.float64, (rows, 2 * count)).copy()
        self._filter_sections(rows, length, count, _checked(sections, np.float64, (count, 6)), new_state, output)
        return output, new_state


@cache
def compiled() -> Kernels | None:
    """The kernels, which are compiled on first use. None on a machine where they cannot be."""
    library = load_library(default_cache() / "kernels")
    return Kernels(library) if library else None
