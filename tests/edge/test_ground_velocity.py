"""Ground velocity is measured, and its thresholds hold for any true motion but for no electrical transient."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.nuisances import borehole, cases
from benchmarks.nuisances.scene import Scene
from calibration.synthetics.large import ORIGIN_S, large_record
from calibration.synthetics.recordings import Simulation
from calibration.synthetics.sites import PLANS
from calibration.traveltimes.cache import site_tables
from edge.processing.characterise import characterise
from edge.processing.magnitude.source import strong_velocity_m_s
from edge.processing.strong_motion.motion_log import MotionLog
from edge.processing.strong_motion.trigger import StrongMotionTrigger
from edge.processing.waveforms.excerpt import condition
from edge.site.array import Array
from edge.site.instruments import SensorLog
from edge.site.settings import Sensor, TrafficLight
from firmware_bridge.alignment.aligner import TICK_NS
from firmware_bridge.frames import NS, cut_frames
from tests.support.scenes import quake, simulate, small_site, with_settings

AMBER_M_S = 1e-4
LIGHT = TrafficLight(amber_mw=0.0, amber_pgv_m_s=AMBER_M_S)
WELL = with_settings(small_site(), traffic_light=LIGHT)
NETWORK = with_settings(
    small_site(layout="surface", levels=9, spacing_m=900, distance_m=1800, band_hz=(8, 100)), traffic_light=LIGHT
)
RATES_HZ = {id(WELL): 2000.0, id(NETWORK): 500.0}
AT_S = 2.0
EPISODE_NS = 2 * NS


class Triggered:
    """The trigger's onsets and motions. Each episode is closed soon, as when its search has ended."""

    def __init__(self, site, frames):
        array = Array.of_site(site)
        channels = array.channel_map()
        by_row = {}
        for frame in frames:
            by_row.setdefault(channels.take(frame), []).append(frame)

        def recall(row, start_ns, end_ns):
            return [frame for frame in by_row[row] if frame.end_ns > start_ns and frame.start_ns < end_ns]

        sensors = SensorLog(array.instruments, channels, array.sensor)
        trigger = StrongMotionTrigger(site, recall, sensors, strong_velocity_m_s(site))
        log = MotionLog(site, trigger, EPISODE_NS)
        self.onsets, self.motions, opened_ns = [], [], None
        for end_ns in range(frames[0].start_ns + TICK_NS, frames[-1].end_ns, TICK_NS):
            result = trigger.look(end_ns)
            self.onsets += result.onsets
            self.motions += log.add(result.onsets + result.threshold_onsets, end_ns)
            opened_ns = (opened_ns or end_ns) if log.is_open else None
            if opened_ns and end_ns >= opened_ns + EPISODE_NS:
                self.motions += log.close_unexplained(end_ns)
                opened_ns = None
        self.motions += log.close_unexplained(end_ns)

    @property
    def pgv_m_s(self):
        return max((motion.pgv_m_s or 0 for motion in self.motions), default=0)


def scene_at(site):
    return Scene(site, RATES_HZ[id(site)], size=0.5, rng=np.random.default_rng(1))


def recording(site, *counts, seconds=5.0):
    """Signals (receivers, 3, samples) that start at AT_S, in noise."""
    simulation = simulate([], seconds, site, RATES_HZ[id(site)])
    for one in counts:
        simulation.mix(np.full(len(one), round(AT_S * simulation.rate_hz)), one)
    return simulation


def triggered(site, *counts, seconds=5.0):
    return Triggered(site, list(recording(site, *counts, seconds=seconds).frames()))


def shaking(site, velocity, pgv_m_s):
    """The counts of ground velocity (receivers, east north up, samples) with that peak."""
    return scene_at(site).recorded(velocity * pgv_m_s / np.linalg.norm(velocity, axis=1).max()).counts


def everywhere(site, waveform, direction=(0.6, -0.3, 0.7)):
    """A plane wave with no moveout."""
    return np.tile(np.outer(direction, waveform), (len(site.receivers.names), 1, 1))


def strokes(site, counts, times_s=(0, 0.06, 0.13, 0.22), mixed=False):
    lapse_s = scene_at(site).times_s(1.0)[:, None] - times_s
    ringing = (lapse_s >= 0) * np.exp(-np.abs(lapse_s) / 0.004) * np.cos(2 * np.pi * 120 * lapse_s)
    rng = np.random.default_rng(2)
    shape = (len(site.receivers.names), 3, 1)
    return counts * ringing.sum(axis=1) * rng.uniform(0.5, 1.5, shape) * rng.choice([1, -1 if mixed else 1], shape)


def mains(site, counts, rise_s, seconds=1.5):
    time_s = scene_at(site).times_s(seconds)
    gains = np.random.default_rng(3).uniform(0.5, 1.5, (len(site.receivers.names), 3, 1))
    return counts * gains * np.sin(2 * np.pi * 50 * time_s + 1) * np.clip((time_s + 1e-9) / rise_s, 0, 1)


def assert_only_electrical(found):
    assert found.onsets and all(onset.is_electrical for onset in found.onsets)
    assert {(motion.kind, motion.pgv_m_s) for motion in found.motions} == {("electrical", None)}


@pytest.mark.parametrize("site", [WELL, NETWORK], ids=["well", "network"])
@pytest.mark.parametrize(("counts", "mixed"), [(4e6, False), (3e7, True)], ids=["unclipped", "clipped, either sign"])
def test_lightning_is_a_motion_with_no_ground_velocity(site, counts, mixed):
    assert_only_electrical(triggered(site, strokes(site, counts, mixed=mixed)))


def test_lightning_needs_no_azimuths():
    unoriented = replace(WELL, receivers=replace(WELL.receivers, azimuth_deg=np.full(8, np.nan)))
    assert_only_electrical(Triggered(unoriented, list(recording(WELL, strokes(WELL, 4e6)).frames())))


@pytest.mark.parametrize("late_s", [0.215, 0.235, 0.249])
def test_a_stroke_at_the_end_of_a_tick_reaches_no_threshold(late_s):
    assert_only_electrical(triggered(WELL, strokes(WELL, 3e7, (late_s, late_s + 0.07))))


@pytest.mark.parametrize("rise_s", [1e-9, 0.2])
def test_a_mains_fault_reaches_no_threshold(rise_s):
    motions = triggered(WELL, mains(WELL, 4e6, rise_s)).motions
    assert {(motion.kind, motion.pgv_m_s) for motion in motions} == {("electrical", None)}


@pytest.mark.parametrize("kind", ["lightning", "mains-fault", "switching", "radio-burst", "digitizer-glitch"])
def test_no_kind_of_electrical_nuisance_reaches_a_threshold(kind):
    case = cases.Case(kind, "deviated", 4001)
    site = cases.known_site(case.setting)
    frames, _ = cases.record([case])
    assert max(np.abs(frame.samples).max() for frame in frames) > 1e4
    found = Triggered(site, [frame for frame in frames if frame.start_ns >= frames[0].start_ns + 3 * NS])
    assert {(motion.kind, motion.pgv_m_s) for motion in found.motions} == {("electrical", None)}


@pytest.mark.parametrize(
    ("kind", "plan", "seed", "late_s"),
    [
        pytest.param("mains-fault", "deviated", 183010, 0.059, id="clipping spoils the likeness"),
        pytest.param("lightning", "surface", 344012, 0.009, id="a network's channels ring differently"),
        pytest.param("lightning", "one well", 201010, 0.172, id="one cable picks up most"),
        pytest.param("lightning", "surface", 220011, 0.096, id="a stroke just after another has ended"),
        pytest.param("switching", "one well", 229011, 0.152, id="a weak step reaches further receivers"),
        pytest.param("switching", "surface", 250011, 0.2, id="a step reaches one further receiver"),
        pytest.param("digitizer-glitch", "deviated", 59012, 0.146, id="the counts stay at the limit"),
        pytest.param("digitizer-glitch", "deviated", 175003, 0.0, id="they stay there for longer than a tick"),
        pytest.param("digitizer-glitch", "deviated", 51010, 0.152, id="slow noise ahead of it"),
    ],
)
def test_no_part_of_a_transient_passes_for_ground_motion(kind, plan, seed, late_s):
    case = cases.Case(kind, plan, seed)
    site, counts, rate_hz = cases.known_site(case.setting), case.nuisance().counts, PLANS[plan].rate_hz
    simulation = Simulation(site, rate_hz, np.ceil(2.5 + counts.shape[-1] / rate_hz), seed)
    simulation.mix(np.full(len(counts), round((1.5 + late_s) * rate_hz)), counts)
    motions = Triggered(site, list(simulation.frames())).motions  # a lone spike gives none
    assert np.abs(counts).max() > 1e4
    assert {(motion.kind, motion.pgv_m_s) for motion in motions} <= {("electrical", None)}


def ricker(site, frequency_hz):
    angle = np.pi * frequency_hz * (scene_at(site).times_s(2.0) - 1)
    return (1 - 2 * angle**2) * np.exp(-(angle**2))


@pytest.mark.parametrize(
    ("site", "frequency_hz", "pgv_m_s"),
    [(WELL, 3, 2e-4), (WELL, 50, 2e-4), (WELL, 120, 2e-4), (WELL, 40, 0.3), (NETWORK, 20, 2e-4), (NETWORK, 10, 0.05)],
)
def test_a_wave_with_no_moveout_is_ground_motion_however_slow_or_clipped(site, frequency_hz, pgv_m_s):
    found = triggered(site, shaking(site, everywhere(site, ricker(site, frequency_hz)), pgv_m_s))
    assert not any(onset.is_electrical for onset in found.onsets)
    if pgv_m_s < 1e-3:
        assert found.pgv_m_s == pytest.approx(pgv_m_s, rel=0.3)
    else:
        assert found.motions[-1].clipped and 8e-4 < found.pgv_m_s < pgv_m_s


@pytest.mark.parametrize("speed_m_s", [2500, 10_000, 40_000])
def test_shaking_at_the_frequency_of_the_mains_is_ground_motion(speed_m_s):
    scene = scene_at(WELL)
    sine = everywhere(WELL, np.sin(2 * np.pi * 50 * scene.times_s(1.0)))
    delay_s = (scene.position_m[:, 2:] - scene.position_m[0, 2]) / speed_m_s
    assert triggered(WELL, shaking(WELL, scene.delayed(sine, delay_s), 2e-4)).pgv_m_s == pytest.approx(2e-4, rel=0.3)


def test_a_weak_mains_fault_with_phases_of_its_own_reaches_no_threshold():
    case = cases.Case("mains-fault", "one well", 6007)
    motions = Triggered(cases.known_site(case.setting), cases.record([case])[0]).motions
    assert {(motion.kind, motion.pgv_m_s) for motion in motions} == {("electrical", None)}


def test_a_sharp_wave_that_strikes_a_string_broadside_is_ground_motion():
    time_s = scene_at(WELL).times_s(0.5)
    pulse = np.exp(-time_s / 0.004) * np.cos(2 * np.pi * 120 * time_s)  # just as a stroke of lightning rings
    found = triggered(WELL, shaking(WELL, everywhere(WELL, pulse, (0.8, 0.6, 0)), 3e-4))
    assert found.pgv_m_s > 2e-4


def event_counts(time_s, snr, site=WELL):
    """Those of an event that many seconds after AT_S, and its peak ground velocity."""
    quakes = [quake(time_s, snr=snr, corner_hz=100)]
    counts = simulate(quakes, 2, site).counts - simulate([], 2, site).counts
    return counts, triggered(site, counts).pgv_m_s


@pytest.mark.parametrize("origin_s", [0.0, 0.3], ids=["between the strokes", "just after them"])
def test_an_event_during_lightning_is_measured(origin_s):
    counts, alone_m_s = event_counts(origin_s, 2e4)
    found = triggered(WELL, counts, strokes(WELL, 3e7, (0.03, 0.3)))
    assert alone_m_s > AMBER_M_S and found.pgv_m_s == pytest.approx(alone_m_s, rel=0.3)
    assert found.motions[-1].kind is None
    assert {onset.is_electrical for onset in found.onsets} == {True, False}


@pytest.mark.parametrize("snr", [1e3, 2e4])
def test_an_event_under_a_stronger_mains_fault_is_measured_without_it(snr):
    counts, alone_m_s = event_counts(0.5, snr)
    assert 0.5 * alone_m_s < triggered(WELL, counts, mains(WELL, 4e6, 1e-9)).pgv_m_s < 1.2 * alone_m_s


def test_lightning_in_a_small_event_raises_neither_its_velocity_nor_its_magnitude():
    simulation = simulate([quake(AT_S, snr=100)], 4, WELL)
    picks = simulation.truth[0].picks
    s_time_s = (np.median([pick.time_ns for pick in picks if pick.phase == "S"]) - simulation.start_ns) / NS
    simulation.mix(np.full(8, round((s_time_s + 0.015) * 2000)), strokes(WELL, 4e6, (0,)))
    event = characterise(WELL, site_tables(WELL), picks, condition(list(simulation.frames()), Array.of_site(WELL)))
    assert "gap" in event.flags
    assert event.size is None or (event.size.pgv_m_s < 1e-5 and event.size.mw < -0.5)


@pytest.mark.parametrize(("counts", "after_p_s"), [(4e6, -0.12), (3e3, 0.03)], ids=["ahead of P", "weak"])
def test_a_stroke_that_takes_nothing_from_an_event_leaves_its_magnitude(counts, after_p_s):
    simulation = simulate([quake(AT_S, mw=0.0, corner_hz=100)], 4, WELL)
    picks = simulation.truth[0].picks
    p_time_s = (min(pick.time_ns for pick in picks) - simulation.start_ns) / NS

    def measured():
        return characterise(WELL, site_tables(WELL), picks, condition(list(simulation.frames()), Array.of_site(WELL)))

    alone = measured()
    simulation.mix(np.full(8, round((p_time_s + after_p_s) * 2000)), strokes(WELL, counts, (0,)))
    struck = measured()
    assert struck.flags == alone.flags
    assert struck.mw == pytest.approx(alone.mw, abs=0.05)
    assert struck.size.pgv_m_s == pytest.approx(alone.size.pgv_m_s, rel=0.05)


@pytest.mark.parametrize(("pgv_m_s", "is_motion"), [(3e-4, True), (3e-5, False)])
def test_a_tube_wave_counts_only_if_it_reaches_a_threshold(pgv_m_s, is_motion):
    scene = scene_at(WELL)
    found = triggered(WELL, shaking(WELL, borehole.tube_wave(scene, scene.damped_sine(80, 1)), pgv_m_s))
    assert found.pgv_m_s == pytest.approx(pgv_m_s * is_motion, rel=0.3)


def test_a_source_beside_one_station_of_a_network_reaches_the_threshold():
    scene = scene_at(NETWORK)
    distance_m = np.linalg.norm(scene.position_m - scene.position_m[0], axis=1) + 30
    arrivals = scene.delayed(ricker(NETWORK, 15), distance_m / 900) / distance_m[:, None]
    found = triggered(NETWORK, shaking(NETWORK, arrivals[:, None] * np.ones((3, 1)), 2e-4), seconds=8)
    assert found.pgv_m_s == pytest.approx(2e-4, rel=0.2) and found.motions[0].station == "R01"


def test_a_knock_on_one_station_of_a_network_does_not():
    velocity = everywhere(NETWORK, ricker(NETWORK, 40))
    velocity[1:] = 0
    assert triggered(NETWORK, shaking(NETWORK, velocity, 5e-4)).motions == []


def test_slow_waves_that_peak_long_after_the_onset_reach_the_threshold():
    """Their counts never exceed those of the first waves, which the geophones record far better."""
    time_s = scene_at(WELL).times_s(12.0)
    first = 0.03 * np.sin(2 * np.pi * 20 * time_s) * np.clip(time_s / 0.2, 0, 1)
    later = np.sin(2 * np.pi * 2 * time_s) * np.exp(-np.square((time_s - 8.5) / 1.5))
    found = triggered(WELL, shaking(WELL, everywhere(WELL, first + later), 1.5e-4), seconds=14)
    assert found.motions[0].pgv_m_s < AMBER_M_S
    assert found.pgv_m_s == pytest.approx(1.5e-4, rel=0.15)


@pytest.mark.parametrize(
    ("kind", "mw", "gap_s", "least"),
    [("inside", -0.5, 0, 0.85), ("beside", 1.5, 0, 0.85), ("below", 3.5, 0, 0.2), ("beside", 1.5, 0.08, 0.5)],
    ids=["small", "large", "clipped", "cut by a gap"],
)
def test_an_event_and_its_motion_have_the_true_velocity_or_a_lower_bound(kind, mw, gap_s, least):
    site = with_settings(WELL, traffic_light=TrafficLight(amber_mw=-1.0))
    simulation = large_record(site, 2000.0, kind, mw, seed=3)
    flat = large_record(with_settings(site, sensor=Sensor(counts_per_m_s=1e15)), 2000.0, kind, mw, seed=3)
    true_m_s = np.linalg.norm(flat.counts, axis=1).max() / 1e15
    picks = simulation.truth[0].picks
    last_ns = max(pick.time_ns for pick in picks)
    start_ns = simulation.start_ns + round((ORIGIN_S - 2) * NS)
    frames = cut_frames(list(simulation.frames()), start_ns, last_ns + NS)
    frames = cut_frames(frames, 0, last_ns) + cut_frames(frames, last_ns + round(gap_s * NS), last_ns + NS)

    event = characterise(site, site_tables(site), picks, condition(frames, Array.of_site(site)))
    assert least * true_m_s < event.size.pgv_m_s < 1.1 * true_m_s
    assert Triggered(site, frames).pgv_m_s == pytest.approx(event.size.pgv_m_s, rel=0.15)


def test_an_event_picked_in_the_middle_of_slow_shaking_has_its_velocity():
    scene = scene_at(WELL)
    rising = np.clip(scene.times_s(6.0) / 0.5, 0, 1)
    velocity = np.tile(scene.band_noise((3,), 6.0, (1, 12)) * rising, (8, 1, 1))
    simulation = recording(WELL, shaking(WELL, velocity, 3e-4), seconds=8)
    picks = large_record(WELL, 2000.0, "beside", 1.5, seed=3, start_ns=simulation.start_ns - 2 * NS).truth[0].picks
    event = characterise(WELL, site_tables(WELL), picks, condition(list(simulation.frames()), Array.of_site(WELL)))
    assert 0.4 * 3e-4 < event.size.pgv_m_s < 1.15 * 3e-4
