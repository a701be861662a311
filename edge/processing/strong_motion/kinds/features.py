"""The features of a strong motion. They are measurements only: what they mean is learnt.

All are ratios, most as logarithms, so that one set of trees serves a string in a well and a network that is kilometres
wide.
"""

import numpy as np

from edge.numerics import TINY, median, medians, running_mean
from edge.processing.strong_motion.kinds.moveout import SourceFit, TrialSources, moveout_features
from edge.processing.strong_motion.kinds.stack import stack_features
from edge.processing.strong_motion.kinds.waves import Waves, principal_axes, rms_periods
from edge.processing.strong_motion.kinds.window import MotionWindow
from edge.processing.waveforms.traces import cut
from edge.site.channel_table import VERTICAL
from edge.site.velocity import P, S

Features = dict[str, float]
_PULSE_PERIODS = 1.5  # after an onset, in which a wave's polarization is measured
_PULSE_SAMPLES = (6, 1024)  # the least and the most of that
_COHERENCE_PULSES = 2  # in which neighbours are compared
_PULSE_LEAD_PARTS = 6  # one of so many parts of a pulse's length is read ahead of its onset
_COHERENCE_LEAD_PARTS = 4  # likewise, of the window in which neighbours are compared
_LIKENESS_PULSES = 4  # after the typical onset, in which all channels are compared at no delay
_TAPER_PARTS = 20  # the last of so many parts of the motion is tapered ahead of its spectrum
_FREQUENCY_MULTIPLES = (2, 4)  # of the RMS frequency, above which the shares of the energy are features
_SHORTEST_PERIOD = 2.0  # samples
_QUIET_PERIODS = 2  # ahead of an onset, at which the envelope is read
_LAST_PARTS = 6  # the last of so many parts of the time since the first break gives the envelope's last level
_OCTAVES = 7  # from twice the top of the band down, whose shares of the energy are features
_STRONGEST_LINES = 0.01  # share of the spectrum, whose energy tells a harmonic source
_DURATION_LEVELS = {"half": 0.5, "fifth": 0.2, "twentieth": 0.05}  # of the envelope's peak
_DECAY_PERIODS = (3, 10, 30, 100)  # after the peak, at which the envelope is read
_RISE_SHARES = (0.25, 0.5, 0.75)  # of the time from the first break to the main wave, at which it is read
_FLOOR = 1e-4  # is added to a share ahead of its logarithm
_UP = np.array([1, 1, -1])  # from east, north and depth to east, north and up


def motion_features(window: MotionWindow, sources: TrialSources, longest_s_minus_p_s: float) -> Features:
    """All features that can be measured. One that cannot is left out.

    Args:
        window: the motion.
        sources: the trial sources of its site.
        longest_s_minus_p_s: from anywhere in the region.
    """
    waves = Waves.of(window)
    features = _of_array(window, waves) | _of_spectrum(window, waves) | _of_channels(window, waves)
    features |= _of_envelope(window, waves, longest_s_minus_p_s)
    features |= _of_both_waves(window, waves, longest_s_minus_p_s)
    features |= stack_features(window, waves, sources)
    for name, onsets in (("first", waves.first_break), ("main", waves.main_onset)):
        of_wave, source = moveout_features(window, waves, onsets, sources)
        of_wave |= _of_amplitudes(window, waves, onsets, source)
        of_wave |= _of_polarization(window, waves, onsets, source)
        of_wave |= _of_coherence(window, waves, onsets)
        features |= {f"{name}.{feature}": value for feature, value in of_wave.items()}
    return {name: float(value) for name, value in features.items() if np.isfinite(value)}


def _pulse_length(waves: Waves) -> int:
    return int(np.clip(_PULSE_PERIODS * waves.period, *_PULSE_SAMPLES))


def _pulses(motion: np.ndarray, waves: Waves, onsets: np.ndarray, count: int = 1) -> np.ndarray:
    """Motion (receivers, 3, samples) from just ahead of each onset, for so many pulses' lengths."""
    length = _pulse_length(waves)
    return cut(motion, onsets - length // _PULSE_LEAD_PARTS, count * length)


def _scatter(values: np.ndarray) -> float:
    return median(np.abs(values - median(values)))


def _of_array(window: MotionWindow, waves: Waves) -> Features:
    """What the array can resolve, and how much of it was shaken."""
    wavelength_m = waves.period / window.rate_hz * window.speed_m_s[S]
    log_peak = np.log(waves.peak)
    return {
        "receivers": len(window.receivers),
        "surface_share": window.site.on_surface[window.receivers].mean(),
        "present_share": window.present_share,
        "clipped_share": window.is_clipped.mean(),
        "spacing_over_wavelength": np.log(median(window.spacing_m) / wavelength_m),
        "aperture_over_wavelength": np.log(window.aperture_m / wavelength_m),
        "shaken_share": waves.is_shaken.mean(),
        "peak_over_background": median(log_peak - np.log(waves.background)),
        "highest_over_median": log_peak.max() - median(log_peak),
        "amplitude_scatter": _scatter(log_peak),
        "amplitude_roughness": median(np.abs(log_peak - log_peak[window.neighbour])),
    }


def _of_spectrum(window: MotionWindow, waves: Waves) -> Features:
    """An earthquake's spectrum is broad, alike on all receivers, and cut off by attenuation."""
    motion = window.recorded[waves.is_shaken, :, waves.start :]
    length = 1 << (motion.shape[-1] - 1).bit_length()
    spectra = np.fft.rfft(motion * np.linspace(_TAPER_PARTS, 0, motion.shape[-1]).clip(0, 1), length)
    power = (np.square(spectra.real) + np.square(spectra.imag)).sum(axis=1) + TINY
    power /= power.sum(axis=1, keepdims=True)
    mean_power = power.mean(axis=0)
    frequency_hz = np.fft.rfftfreq(length, 1 / window.rate_hz)
    top_hz = window.site.settings.signal.band_hz[1]
    period_s = waves.period / window.rate_hz

    log_frequency = np.log(np.maximum(frequency_hz, frequency_hz[1]))
    centroid = mean_power @ log_frequency
    lines = max(round(_STRONGEST_LINES * len(mean_power)), 1)
    occupied_hz = frequency_hz[1] / np.square(power).sum(axis=1)
    features = {
        "period_over_band": np.log(period_s * top_hz),
        "period_scatter": _scatter(np.log(rms_periods(motion))),
        "centroid_over_rms_frequency": centroid + np.log(period_s),
        "bandwidth": np.sqrt(mean_power @ np.square(log_frequency - centroid)),
        "occupied_band": np.log(median(occupied_hz) * period_s),
        "line_share": np.sort(mean_power)[-lines:].sum(),
        "spectral_likeness": np.sqrt(power * mean_power).sum(axis=1).mean(),
    }
    edges = np.searchsorted(frequency_hz, 2 * top_hz / 2.0 ** np.arange(_OCTAVES))
    below = np.append(0, np.cumsum(mean_power))
    for octave, share in enumerate(-np.diff(below[edges], prepend=1.0)):
        features[f"octave_{octave}"] = np.log(max(share, 0) + _FLOOR**2)
    for multiple in _FREQUENCY_MULTIPLES:
        features[f"above_{multiple}_times"] = np.log(mean_power[frequency_hz * period_s > multiple].sum() + _FLOOR**2)
    return features


def _of_channels(window: MotionWindow, waves: Waves) -> Features:
    """An electrical signal has one waveform on every channel at once. A rattling tool has its own on each."""
    start = int(median(waves.main_onset[waves.is_shaken]))
    length = _pulse_length(waves)
    at_once = window.recorded[waves.is_shaken, :, max(start - length, 0) : start + _LIKENESS_PULSES * length]
    rows = at_once.reshape(-1, at_once.shape[-1]).astype(float)
    norms = np.linalg.norm(rows, axis=1)
    rows = rows[norms > 0] / norms[norms > 0, None]
    likeness = np.abs(rows @ rows.T)[np.triu_indices(len(rows), 1)]

    whole = window.velocity[waves.is_shaken, :, waves.start :]
    energy = np.square(whole).sum(axis=-1, dtype=float)
    vertical_share = energy[:, VERTICAL] / (energy.sum(axis=1) + TINY)
    features = {"one_sided": median(np.abs(whole.sum(axis=-1)).sum(axis=1) / (np.abs(whole).sum(axis=(1, 2)) + TINY))}
    if likeness.size:
        features["simultaneous_likeness"] = median(likeness)
    has_three = window.has_three_components[waves.is_shaken]
    if has_three.any():
        features["vertical_share"] = median(vertical_share[has_three])
        features["vertical_scatter"] = _scatter(vertical_share[has_three])
        features["linearity"] = median(principal_axes(whole[has_three])[1])
    return features


def _of_envelope(window: MotionWindow, waves: Waves, longest_s_minus_p_s: float) -> Features:
    """An earthquake rises sharply once or twice, and then its coda decays. Most noise swells, lasts or repeats."""
    is_shaken = waves.is_shaken
    period = max(waves.period, _SHORTEST_PERIOD)
    half = max(round(period / 2), 1)
    envelope = np.sqrt(running_mean(np.square(window.amplitude[is_shaken]), half, half).clip(0)) + TINY
    end = envelope.shape[-1] - half
    peak_at = waves.start + envelope[:, waves.start :].argmax(axis=1)
    envelope /= envelope[:, waves.start :].max(axis=1, keepdims=True)
    first_break = waves.first_break[is_shaken]
    main_onset = waves.main_onset[is_shaken]
    elapsed = max(end - median(first_break), 1)

    def level(at: np.ndarray) -> float:
        """The typical receiver's envelope; NaN if that time has not come yet."""
        if median(at) >= end:
            return np.nan
        samples = np.clip(at, 0, end - 1).astype(int)[:, None]
        return float(np.log(median(np.take_along_axis(envelope, samples, axis=1)) + _FLOOR))

    later = envelope[:, waves.start : max(end, waves.start + 2)]
    highest_after = np.maximum.accumulate(later[:, ::-1], axis=1)[:, ::-1]
    highest_before = np.maximum.accumulate(later, axis=1)
    trough = np.minimum(highest_before, highest_after) - later
    last_samples = max(int(elapsed) // _LAST_PARTS, 1)
    features = {
        "elapsed_over_s_minus_p": np.log(elapsed / window.rate_hz / longest_s_minus_p_s),
        "elapsed_over_period": np.log(elapsed / period),
        "rise_over_period": np.log(max(median(peak_at - first_break), 1) / period),
        "rise_over_elapsed": median(peak_at - first_break) / elapsed,
        "peak_scatter": np.log((_scatter(peak_at) + 1) / period),
        "earlier_peak": np.log(median(envelope[:, : waves.start].max(axis=1)) + _FLOOR),
        "ahead_of_break": level(first_break - _QUIET_PERIODS * period),
        "after_break": level(first_break + period),
        "ahead_of_main": level(main_onset - _QUIET_PERIODS * period),
        "last_level": np.log(median(medians(later[:, -last_samples:])) + _FLOOR),
        "deepest_trough": median(trough.max(axis=1)),
        "trough_area": np.log(median(trough.sum(axis=1)) / elapsed + _FLOOR),
        "crest": np.log(median(waves.peak[is_shaken] / (window.amplitude[is_shaken, waves.start :].mean(axis=1)))),
    }
    for name, share in _DURATION_LEVELS.items():
        is_above = later > share
        duration = median(is_above.sum(axis=1)) + 1
        features[f"{name}_duration_over_period"] = np.log(duration / period)
        features[f"{name}_duration_over_elapsed"] = np.log(duration / elapsed)
        features[f"{name}_crossings"] = median(np.diff(is_above).sum(axis=1))
    for periods in _DECAY_PERIODS:
        features[f"level_after_{periods}"] = level(peak_at + periods * period)
    for share in _RISE_SHARES:
        features[f"level_at_{round(100 * share)}"] = level(first_break + share * (main_onset - first_break))
    return features


def _of_both_waves(window: MotionWindow, waves: Waves, longest_s_minus_p_s: float) -> Features:
    """Whether the first wave and the main one are the P and S waves of one source."""
    is_shaken = waves.is_shaken
    first_break = waves.first_break[is_shaken].astype(float)
    delay = waves.main_onset[is_shaken] - first_break
    typical_delay = median(delay) + 1
    first = _pulses(window.recorded, waves, waves.first_break)[is_shaken]
    main = _pulses(window.recorded, waves, waves.main_onset)[is_shaken]
    moveout = first_break - first_break.mean()
    features = {
        "period_over_s_minus_p": np.log(waves.period / window.rate_hz / longest_s_minus_p_s),
        "delay_over_period": np.log(typical_delay / waves.period),
        "delay_over_s_minus_p": np.log(typical_delay / window.rate_hz / longest_s_minus_p_s),
        "delay_scatter": np.log((_scatter(delay) + 1) / typical_delay),
        # The S-P time grows along the array as Vp/Vs - 1 times the P time does (Wadati 1933).
        "wadati_slope": moveout @ delay / (moveout @ moveout + 1),
        "main_over_first_period": median(np.log(rms_periods(main) / rms_periods(first))),
        "main_over_whole_period": np.log(median(rms_periods(main)) / waves.period),
    }
    has_three = window.has_three_components[is_shaken]
    if has_three.any():
        cosines = (principal_axes(first)[0] * principal_axes(main)[0]).sum(axis=1)
        features["parallel"] = median(np.abs(cosines[has_three]))
    return features


def _of_amplitudes(window: MotionWindow, waves: Waves, onsets: np.ndarray, source: SourceFit) -> Features:
    """A body wave's amplitude falls about as one over the distance. That of a source beside a receiver falls faster."""
    log_peak = np.log(waves.peak)
    log_distance = np.log(np.linalg.norm(window.position_m - source.position_m, axis=1) + 1)
    order = onsets.argsort().argsort() - (len(onsets) - 1) / 2
    pulse_peak = np.abs(_pulses(window.recorded, waves, onsets)).max(axis=(1, 2)) + TINY
    return {
        "decay_misfit": np.std(log_peak + log_distance),
        "decay_with_onset": order @ log_peak / (order @ order) * len(order),
        "over_peak": median(np.log(pulse_peak) - log_peak),
    }


def _of_polarization(window: MotionWindow, waves: Waves, onsets: np.ndarray, source: SourceFit) -> Features:
    """A wave moves neighbours alike in the ground's axes, whichever way their tools point: P along its ray."""
    has_three = window.has_three_components & waves.is_shaken
    if not has_three.any():
        return {}
    axis, linearity = principal_axes(_pulses(window.velocity, waves, onsets))
    ray = (window.position_m - source.position_m) * _UP
    ray /= np.linalg.norm(ray, axis=1, keepdims=True) + TINY
    steepness = np.abs(axis[:, VERTICAL])
    along_array = window.position_m[window.neighbour] - window.position_m
    along_array *= _UP / window.spacing_m[:, None]
    own_axis = np.einsum("rji,rj->ri", window.axes, axis)
    features = {
        "linearity": median(linearity[has_three]),
        "steepness": median(steepness[has_three]),
        "steepness_roughness": median(np.abs(steepness - steepness[window.neighbour])[has_three]),
        "steepness_misfit": median(np.abs(steepness - np.abs(ray[:, VERTICAL]))[has_three]),
        "along_array": median(np.abs((axis * along_array).sum(axis=1))[has_three]),
        "alike_on_tool_axes": median(np.abs((own_axis * own_axis[window.neighbour]).sum(axis=1))[has_three]),
    }
    is_pair = window.is_oriented & window.is_oriented[window.neighbour] & waves.is_shaken
    if is_pair.any():
        features["alike_on_ground_axes"] = median(np.abs((axis * axis[window.neighbour]).sum(axis=1))[is_pair])
    return features


def _of_coherence(window: MotionWindow, waves: Waves, onsets: np.ndarray) -> Features:
    """How alike neighbours' waveforms are at the best delay, and that delay."""
    length = _COHERENCE_PULSES * _pulse_length(waves)
    starts = onsets - length // _COHERENCE_LEAD_PARTS
    own = cut(window.velocity, starts, length).astype(float)
    others = cut(window.velocity[window.neighbour], starts[window.neighbour], length).astype(float)
    cross_spectra = np.fft.rfft(own, 2 * length) * np.fft.rfft(others, 2 * length).conj()
    correlation = np.fft.irfft(cross_spectra)
    own_energy = np.square(own).sum(axis=-1)
    others_energy = np.square(others).sum(axis=-1)

    vertical_norm = np.sqrt(own_energy[:, VERTICAL] * others_energy[:, VERTICAL] + TINY)
    vertical = np.abs(correlation[:, VERTICAL]).max(axis=-1) / vertical_norm
    features = {"vertical_coherence": median(vertical[waves.is_shaken])}
    is_pair = window.is_oriented & window.is_oriented[window.neighbour] & waves.is_shaken
    if is_pair.any():
        summed = correlation.sum(axis=1)
        vector = summed.max(axis=-1) / np.sqrt(own_energy.sum(axis=1) * others_energy.sum(axis=1) + TINY)
        lag = (summed.argmax(axis=-1) + length) % (2 * length) - length
        delay_s = np.abs(lag + starts - starts[window.neighbour]) / window.rate_hz
        features["coherence"] = median(vector[is_pair])
        features["coherent_slowness"] = median((delay_s / window.spacing_m)[is_pair]) * window.speed_m_s[P]
    return features
