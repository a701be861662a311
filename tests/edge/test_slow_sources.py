"""Sources that release their moment slowly, measured before all of their waves have come."""

import numpy as np
import pytest
from scipy import signal

from calibration.traveltimes.cache import site_tables
from edge.processing.characterise import characterise
from edge.processing.magnitude.local import wood_anderson
from edge.processing.magnitude.waves import Waves
from edge.processing.waveforms.excerpt import condition
from edge.processing.waveforms.ground import high_pass
from edge.site.array import Array
from edge.site.settings import Sensor
from firmware_bridge.frames import NS, cut_frames
from tests.support.scenes import quake, simulate, small_site, with_settings

SITE = with_settings(small_site(), sensor=Sensor(counts_per_m_s=1e9, natural_frequency_hz=15))
MW = 1.5


def measured(duration_s, after_s):
    """The event, from the samples up to some seconds after its last S arrival."""
    simulation = simulate([quake(2.0, mw=MW, corner_hz=30)], 5, SITE, causal=True)
    noise = simulate([], 5, SITE, causal=True).counts
    moment_rate = np.hanning(round(duration_s * simulation.rate_hz)) ** 2
    simulation.counts = noise + signal.lfilter(moment_rate / moment_rate.sum(), 1, simulation.counts - noise)
    picks = simulation.truth[0].picks
    frames = cut_frames(simulation.frames(), 0, max(pick.time_ns for pick in picks) + round(after_s * NS))
    return characterise(SITE, site_tables(SITE), picks, condition(frames, Array.of_site(SITE)))


@pytest.mark.parametrize("after_s", [0.4, 0.8])
def test_the_lower_bound_of_a_smooth_source_is_not_above_its_magnitude(after_s):
    event = measured(0.2, after_s)
    assert "lower_bound" in event.flags and MW - 0.4 < event.mw < MW + 0.1


def wood_anderson_mm(earlier_counts, s_minus_p):
    """The amplitude of a steady wave of 20 Hz, in windows of 0.1 s. Another wave has ended 0.15 s ahead of it."""
    simulation = simulate([], 4, SITE)
    lapse_s = np.arange(8000) / 2000 - 2
    envelope = 4e6 * np.clip(lapse_s / 0.05, 0, 1) + earlier_counts * np.clip((-0.15 - lapse_s) / 0.05, 0, 1)
    simulation.counts += envelope * np.cos(2 * np.pi * 20 * lapse_s) * (lapse_s > -0.5)
    traces = condition(list(simulation.frames()), Array.of_site(SITE))
    onset = round(traces.on_grid(traces.position(simulation.start_ns + 2 * NS)))
    waves = Waves(traces, onset + np.repeat([[0], [s_minus_p]], 8, axis=1), length=200)
    frequency_hz = waves.motion.frequency_hz
    seismograph = high_pass(frequency_hz, waves.low_hz / waves.max_below_band) * wood_anderson(frequency_hz, 2080)
    return np.abs(waves.motion.through(seismograph)[..., waves.lead : waves.lead + 200]).max()


@pytest.mark.parametrize(("earlier_counts", "s_minus_p"), [(0, 100), (1e6, 125)], ids=["ends", "begins"])
def test_a_window_that_ends_or_begins_at_a_crest_does_not_raise_the_wood_anderson_amplitude(earlier_counts, s_minus_p):
    assert wood_anderson_mm(earlier_counts, s_minus_p) == pytest.approx(wood_anderson_mm(0, 125), rel=0.25)
