"""Strong motion on a surface array of a thousand channels, and what a live box keeps of them."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from calibration.synthetics.surface_arrays import SurfaceJob, SurfaceSource
from calibration.synthetics.surface_sites import SurfacePlan, surface_site
from edge.processing.magnitude.source import strong_velocity_m_s
from edge.processing.strong_motion.trigger import StrongMotionTrigger
from edge.processing.waveforms.peak_velocity import without_outliers
from edge.service.store.joined_waveforms import JoinedWaveforms
from edge.service.store.waveforms import Waveforms
from edge.site.array import Array
from edge.site.instruments import Instruments, SensorLog
from edge.site.response import Response
from edge.site.settings import TrafficLight
from firmware_bridge.alignment.aligner import TICK_NS
from firmware_bridge.errors import SiteError
from firmware_bridge.frames import NS, Frame
from fracbox.releases import PipelineBuilder
from tests.support.scenes import with_settings

AMBER_M_S = 1e-4
PLAN = SurfacePlan("lines", 900, three_component=0.05, co_located=0.05, relief_m=60, vehicles_per_hour=0)
SECONDS = 7
AT_S = 4


def recorded(plan=PLAN, mw=None):
    """A job, its site with a threshold, and its counts."""
    job = SurfaceJob(plan, SECONDS)
    if mw:
        job.add(SurfaceSource(AT_S - 0.5, (0, 0, 2000), mw=mw))
    site = with_settings(job.site, traffic_light=TrafficLight(amber_pgv_m_s=AMBER_M_S))
    return job, site, np.hstack(list(job.pieces())).astype(float)


def trigger_on(job, site, counts):
    """The receivers that are named as reaching the threshold, and the peak of the whole recording."""
    array = Array.of_site(site)
    channels = array.channel_map()
    frames = [Frame(channel, job.start_ns, 250.0, row) for channel, row in zip(job.channels, counts, strict=True)]
    by_row = {channels.take(frame): [frame] for frame in frames}
    sensors = SensorLog(array.instruments, channels, array.sensor)
    trigger = StrongMotionTrigger(site, lambda row, *_: by_row[row], sensors, strong_velocity_m_s(site))
    end_ns = job.start_ns + SECONDS * NS
    results = [trigger.look(tick_ns) for tick_ns in range(job.start_ns + TICK_NS, end_ns + 1, TICK_NS)]
    reached = {onset.receiver for result in results for onset in result.threshold_onsets}
    return reached, trigger.peak([0, 1, 2], job.start_ns + (AT_S - 1) * NS, end_ns)


def vertical_row(job, receiver):
    name = job.site.receivers.names[receiver]
    return next(row for row, channel in enumerate(job.channels) if (channel.station, channel.code) == (name, "DPZ"))


@pytest.mark.parametrize("receivers", [(0, 1, 2), (398, 399, 400), (897, 898, 899)])
def test_any_three_receivers_of_a_mixed_array_can_reach_a_threshold(receivers):
    job, site, counts = recorded()
    after_s = np.maximum(np.arange(counts.shape[1]) / 250 - AT_S, 0)
    for order, receiver in enumerate(receivers):
        wave = np.sin(2 * np.pi * 25 * after_s) * np.sin(np.pi * np.minimum(after_s, 1)) ** 2
        counts[vertical_row(job, receiver)] += (2 + order) * AMBER_M_S * 1e10 * np.roll(wave, 9 * order)
    reached, peak = trigger_on(job, site, counts)
    assert reached >= set(receivers[-1:]) and reached <= set(receivers)
    assert peak.receiver == receivers[-1]
    assert peak.pgv_m_s == pytest.approx(4 * AMBER_M_S, rel=0.1)


def test_a_sensitivity_for_each_receiver_gives_the_same_ground_velocity_as_one_for_all():
    job, site, counts = recorded(replace(PLAN, receivers=450), mw=1.8)
    reached, expected = trigger_on(job, site, counts)
    assert reached and expected.pgv_m_s > AMBER_M_S

    gains = dict(zip(site.receivers.names, np.random.default_rng(0).uniform(0.3, 3, 450), strict=True))
    declared = {name: Response.of_velocity(1e10 * gain, 10.0) for name, gain in gains.items()}
    counts *= np.array([gains[channel.station] for channel in job.channels])[:, None]
    _, peak = trigger_on(job, replace(site, instruments=Instruments(declared=declared)), counts)
    assert peak.receiver == expected.receiver
    assert peak.pgv_m_s == pytest.approx(expected.pgv_m_s, rel=1e-3)


def test_a_spike_on_every_channel_is_no_ground_velocity():
    job, site, counts = recorded()
    counts[:, 250 * AT_S] += np.random.default_rng(0).uniform(1, 4, len(counts)) * AMBER_M_S * 1e10
    reached, peak = trigger_on(job, site, counts)
    assert not reached and peak.pgv_m_s is None


def test_an_outlier_among_4000_receivers_is_limited_by_its_own_neighbours_in_little_memory():
    position_m = np.column_stack([100.0 * np.arange(4000), np.zeros((4000, 2))])
    position_m[[11, 12]] = position_m[10]
    peaks_m_s = np.ones(4000)
    peaks_m_s[[10, 3000, 5]] = 1000, 1000, np.nan
    tracemalloc.start()
    limited_m_s = without_outliers(peaks_m_s, position_m)
    _, most_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert limited_m_s[[10, 3000, 5, 6]].tolist() == [10, 20, 0, 1]
    assert most_bytes < 5e6


def test_joined_frames_give_the_same_file_of_waveforms(tmp_path):
    job = SurfaceJob(replace(PLAN, receivers=20), 20)
    frames = list(job.frames(25))
    arrivals = [*frames[:1500], *frames[1400:1450], *frames[1600:2000], *frames[1550:1600], *frames[2000:]]
    for kind in Waveforms, JoinedWaveforms:
        waveforms = kind(tmp_path, memory_s=30, margin_s=0.5)
        for frame in arrivals:
            waveforms.remember(frame)
        waveforms.keep_span(kind.__name__, job.start_ns + 3 * NS, job.start_ns + 20 * NS)
    assert (tmp_path / "JoinedWaveforms.mseed").read_bytes() == (tmp_path / "Waveforms.mseed").read_bytes()


def test_a_live_site_with_too_many_channels_is_told_of_the_column_of_components(tmp_path):
    site = surface_site(SurfacePlan(receivers=1400, three_component=1))
    with pytest.raises(SiteError, match=r"4200 channels, and the limit is 4096.*column named components"):
        PipelineBuilder(site, tmp_path).build(None, None)
