"""What goes wrong with the stream of samples."""

from dataclasses import replace

import numpy as np
import pytest

from calibration.synthetics.decoys import DECOYS
from edge.inference.backend import Graph
from edge.streaming.results import events_in
from firmware_bridge.frames import NS, from_iso
from tests.support.payloads import as_event, compare
from tests.support.scenes import PLACES, assert_all_found, locate, pipeline_of, quake, run, simulate, small_site


def pick_times(row, minus_ns=0):
    return {(p.station, p.phase): p.time_ns - minus_ns for p in as_event(row).picks}


def test_frames_of_1_37_and_5000_samples_give_one_catalogue(pickers):
    simulation = simulate([quake(0.3), quake(0.9, PLACES[1])], 1.4)
    one, some, many = (locate(simulation, pickers, simulation.frames(size)) for size in (1, 37, 5000))
    assert one == some == many
    assert_all_found(simulation, one)


def test_an_event_slid_across_a_whole_hop(pickers):
    simulation, seen = simulate([quake(1.0)], 2), []
    for shift_ns in range(0, 520_000_000, 39_500_000):
        (row,) = locate(simulation, pickers, [replace(f, start_ns=f.start_ns + shift_ns) for f in simulation.frames()])
        seen.append(pick_times(row, shift_ns))
    assert all(len(picks) == 16 for picks in seen)
    assert max(np.ptp([picks[key] for picks in seen]) for key in seen[0]) < 1_000_000


def test_an_event_at_the_very_end_and_before_a_silence(pickers):
    simulation = simulate([quake(1.75)], 2)
    pipeline = pipeline_of(simulation.site, pickers, patience_s=2.0)
    assert not list(events_in(pipeline.feed(simulation.frames(200))))
    assert len(list(events_in(pipeline.peek()))) == 1
    assert_all_found(simulation, run(pipeline, []))  # looking left it as it was


def test_triggered_records_shorter_than_a_window(pickers):
    records = [
        simulate([quake(-0.04, place)], 0.35, seed=i, start_ns=(1_780_000_000 + 613 * i) * NS)
        for i, place in enumerate(PLACES)
    ]
    rows = locate(records[0], pickers, [frame for record in records for frame in record.frames()])
    records[0].truth = [record.truth[0] for record in records]
    assert_all_found(records[0], rows)


def test_two_missing_samples_before_an_arrival(pickers):
    simulation = simulate([quake(1.0)], 2)
    at = round((simulation.truth[0].picks[0].time_ns - simulation.start_ns) * 2000 / NS) - 6
    frames = [
        part
        for f in simulation.frames(4000)
        for part in ([f.part(0, at), f.part(at + 2)] if f.channel.station == "R01" else [f])
    ]
    (row,) = locate(simulation, pickers, sorted(frames, key=lambda f: f.start_ns))
    assert pick_times(row)["R01", "P"] == pytest.approx(pick_times(simulation.truth[0])["R01", "P"], abs=1_500_000)


@pytest.mark.parametrize("gap_s", [0.1, 0.8, 5])
@pytest.mark.parametrize("zero_filled", [False, True])
def test_no_event_at_the_edges_of_a_gap(pickers, gap_s, zero_filled):
    simulation = simulate([quake(0.6), quake(2.6 + gap_s)], 3.5 + gap_s)
    simulation.counts += 3e6 + np.linspace(0, 2e5, simulation.counts.shape[-1])
    simulation.counts[..., 4000 : 4000 + round(2000 * gap_s)] = 0
    assert_all_found(
        simulation, locate(simulation, pickers, [f for f in simulation.frames(200) if zero_filled or f.samples.any()])
    )


def cut_at_each_event(count, gap_s):
    """Events a second apart. `gap_s` gives each one's gap from its share of the count, and its P and S times."""
    simulation = simulate([quake(0.9 + i, PLACES[i % 6]) for i in range(count)], count + 1, seed=700)
    for number, event in enumerate(simulation.truth):
        times_s = {key: time_ns / NS for key, time_ns in pick_times(event, simulation.start_ns).items()}
        p_s, s_s = (np.array([time_s for (_, its), time_s in times_s.items() if its == phase]) for phase in "PS")
        start_s, end_s = gap_s(number / count, p_s, s_s)
        simulation.counts[..., round(2000 * start_s) : round(2000 * end_s)] = 0
    return simulation


def test_an_event_whose_p_wave_a_gap_hides_is_not_placed_by_its_coda(pickers):
    simulation = cut_at_each_event(30, lambda share, p_s, s_s: (p_s.min() - 0.15, p_s.min() + 0.05 * share))
    comparison = compare(simulation.truth, locate(simulation, pickers))
    assert len(comparison.pairs) == len(comparison.found) >= 28
    off_m, stated_m = comparison.misses_m()
    assert (off_m < 3 * stated_m).all()


def test_an_event_that_comes_straight_out_of_a_gap_goes_to_review(pickers):
    simulation = cut_at_each_event(6, lambda _, p_s, s_s: (p_s.min() - 0.15, s_s.min() - 0.02))
    assert [row["flags"].count("review") for row in locate(simulation, pickers)] == [1] * 6


def test_a_coda_that_a_gap_cuts_short_is_no_second_event(pickers):
    simulation = simulate([quake(0.6 + 0.7 * i, PLACES[i % 6]) for i in range(40)], 30)
    start_ns = simulation.start_ns + 6_700_000_000
    for end_ms in range(1780, 1850, 10):  # the third event's last S wave comes at 1768
        frames = [frame.between(start_ns, start_ns + end_ms * 1_000_000) for frame in simulation.frames()]
        assert len(locate(simulation, pickers, [frame for frame in frames if len(frame.samples)])) == 3


def test_one_frame_in_twenty_lost(pickers):
    simulation, rng = (
        simulate([quake(1 + 2 * i, place) for i, place in enumerate(PLACES)], 13),
        np.random.default_rng(0),
    )
    pipeline = pipeline_of(simulation.site, pickers, patience_s=2.0)
    assert_all_found(simulation, run(pipeline, [f for f in simulation.frames(200) if rng.random() > 0.05]), 40)
    assert 0.88 < pipeline.health.coverage < 0.96


def test_frames_repeated_and_out_of_order(stage, pickers):
    frames, rng = list(stage.simulation.frames(200)), np.random.default_rng(0)
    frames = [*enumerate(frames), *list(enumerate(frames))[::10]]
    pipeline = pipeline_of(stage.simulation.site, pickers, patience_s=2.0)
    assert run(pipeline, [f for _, f in sorted(frames, key=lambda pair: pair[0] + 90 * rng.random())]) == stage.rows
    counts = pipeline.aligner.counts
    assert (counts.repeated, counts.unused, counts.clock_steps) == (168, 0, 0)
    assert counts.out_of_order > 100


def test_times_follow_a_fast_clock(pickers):
    simulation = simulate([quake(39.0)], 40)

    def stamp(time_ns):
        return time_ns + round((time_ns - simulation.start_ns) * 50e-6)

    pipeline = pipeline_of(simulation.site, pickers, patience_s=2.0)
    (row,) = run(pipeline, [replace(f, start_ns=stamp(f.start_ns)) for f in simulation.frames()])
    true = pick_times(simulation.truth[0])
    assert np.median([at - stamp(true[key]) for key, at in pick_times(row).items()]) == pytest.approx(0, abs=900_000)
    assert (pipeline.aligner.counts.clock_steps, pipeline.health.coverage > 0.98) == (0, True)


@pytest.mark.parametrize(
    "step_s", [-3600, -1, -0.02, 0.3, 3600], ids=["back", "leap second", "slight", "ahead", "far ahead"]
)
def test_a_clock_step_at_midnight_is_followed_and_reported(pickers, step_s):
    midnight = from_iso("2027-01-01T00:00:00Z")
    simulation = simulate([quake(1.2), quake(2.3, PLACES[1]), quake(5, PLACES[2])], 6, start_ns=midnight - 2 * NS)
    pipeline = pipeline_of(simulation.site, pickers, patience_s=2.0)
    rows = run(
        pipeline,
        [
            replace(f, start_ns=f.start_ns + round(step_s * NS) * (f.start_ns >= midnight))
            for f in simulation.frames(200)
        ],
    )
    assert [(from_iso(row["time"]) - midnight) / NS for row in rows] == pytest.approx(
        [-0.8, 0.3 + step_s, 3 + step_s], abs=0.004
    )
    assert (pipeline.aligner.counts.clock_steps, pipeline.aligner.counts.last_step_s) == (1, pytest.approx(step_s))


def test_bad_channels_are_left_out_and_named(pickers):
    simulation = simulate([quake(1.0, snr=300)], 2)
    spoil = {("R01", "GP1"): np.zeros_like, ("R02", "GPZ"): lambda x: x * 0 + 77, ("R03", "GP2"): lambda x: x * np.nan}
    spoil |= {("R04", "GP1"): lambda x: x * np.inf, ("R05", "GP2"): lambda x: x.clip(-3000, 3000)}
    with np.errstate(invalid="ignore"):
        frames = [
            replace(f, samples=spoil.get((f.channel.station, f.channel.code), np.copy)(f.samples))
            for f in simulation.frames()
        ]
    pipeline = pipeline_of(simulation.site, pickers)
    rows = run(pipeline, frames)
    assert_all_found(simulation, rows, 40)
    assert "clipped" in rows[0]["flags"]
    assert None not in [value for key, value in rows[0].items() if key != "corner_hz"]
    assert pipeline.health.faults() == {"dead": ["R01.1", "R02.Z", "R03.2", "R04.1"], "clipped": ["R05.2"], "noisy": []}


def test_hum_tube_waves_and_spikes_are_no_events(pickers):
    """`python -m benchmarks.sites decoys` runs hours of this."""
    simulation = simulate([], 32, hum=3.0)
    for i in range(30):
        simulation.add_decoy(1 + i, DECOYS[i % len(DECOYS)], 8 * 2 ** (i // 5))
    assert locate(simulation, pickers) == []


def test_spikes_that_barely_clear_the_hum_are_no_events(pickers):
    simulation = simulate([], 26, small_site(levels=15, spacing_m=15), hum=3.0)
    for i in range(48):
        simulation.add_decoy(1 + i / 2, "spike", 12 + i / 4)
    assert locate(simulation, pickers) == []


class Counting(Graph):
    def __init__(self, graph):
        self.graph, self.passes = graph, []

    def run(self, inputs):
        self.passes.append(len(inputs["masks"]))
        return self.graph.run(inputs)


@pytest.mark.parametrize(
    ("asked", "shedding", "made"), [(None, False, [1, 1, 2]), (4, True, [1, 1, 2]), (2, False, [2] * 3)]
)
def test_a_large_array_needs_fewer_passes_unless_more_are_asked_for(pickers, asked, shedding, made):
    simulation = simulate([quake(0.7, snr=30)], 1.5, small_site(levels=66, spacing_m=4))
    members = tuple(map(Counting, pickers.members))
    pipeline = pipeline_of(simulation.site, replace(pickers, members=members), passes=asked)
    pipeline.steps.shed_share = float(shedding)
    rows = run(pipeline, simulation.frames())
    assert_all_found(simulation, rows)
    assert [set(member.passes) for member in members] == [{its} for its in made]
    assert np.mean([pick["deviation"] for pick in rows[0]["picks"]]) > 0.01


def test_shedding_passes_keeps_the_events(stage, pickers):
    pipeline = pipeline_of(stage.simulation.site, pickers)
    pipeline.steps.shed_share = 1.0
    assert compare(stage.rows, run(pipeline, stage.simulation.frames())).scores()["recall"] == 1
