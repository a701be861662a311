"""The removal of duplicates and coda, on events made by hand."""

from dataclasses import replace

import numpy as np
import pytest

from calibration.traveltimes.cache import site_tables
from edge.catalogue.records import Event, Pick, Size
from edge.processing.detection.arrivals import PredictedArrivals
from edge.processing.detection.duplicates import DuplicateFilter
from firmware_bridge.frames import NS
from tests.support.scenes import PLACES, small_site

SITE = small_site()
WEAK, STRONG = Size(-2.5, None, 1e-9), Size(1.0, None, 1e-3)


def event(time_s, size=WEAK, snr_db=20.0, phases="PS", place=PLACES[0], site=SITE, s_delay_s=0.0):
    tables = site_tables(site)
    arrivals_ns = (time_s + tables.times(np.array([place], float))[0].astype(float)) * NS
    arrivals_ns[1] += s_delay_s * NS
    picks = tuple(
        Pick(name, phase, round(arrivals_ns["PS".index(phase), receiver]), 1e-3, 0.9, 0.0, snr_db)
        for phase in phases
        for receiver, name in enumerate(SITE.receivers.names)
    )
    made = Event("id", round(time_s * NS), picks, (), "", position_m=tuple(place), size=size)
    return PredictedArrivals.of(made, site, tables)


def after(known, is_of_strong_motion=False):
    duplicates = DuplicateFilter(SITE)
    duplicates.add(known, is_of_strong_motion)
    return duplicates


def test_the_same_arrivals_are_a_duplicate_whatever_the_trigger_says():
    assert after(event(10)).is_duplicate(event(10.002), exceeds_coda=True)
    assert after(event(10)).is_duplicate(event(10, phases="S"))
    assert not after(event(10)).is_duplicate(event(10.02))


def test_in_anisotropic_rock_an_event_on_the_other_s_wave_is_a_duplicate():
    thomsen = np.outer([0.1, 0.08, 0.3], np.ones(len(SITE.model.top_m)))
    shale = replace(SITE, model=replace(SITE.model, thomsen=thomsen))
    sv_delay_s = site_tables(shale).sv_delay_s(np.array([PLACES[0]], float))[:, 0].astype(float)
    duplicates = after(event(10, site=shale))
    assert np.median(sv_delay_s) > 0.015
    assert duplicates.is_duplicate(event(10, phases="S", site=shale, s_delay_s=sv_delay_s))
    assert not duplicates.is_duplicate(event(10, phases="S", site=shale, s_delay_s=sv_delay_s + 0.02))


@pytest.mark.parametrize(("size", "is_duplicate"), [(WEAK, False), (STRONG, True)])
def test_a_p_wave_may_come_with_the_s_wave_of_a_small_event_only(size, is_duplicate):
    known = event(10, size)
    follower = event(10 + np.median(np.diff(known.arrivals_ns, axis=0)) / NS)
    assert after(known).is_duplicate(follower) == is_duplicate


def test_in_a_strong_coda_an_event_needs_two_clear_phases_or_new_strong_motion():
    duplicates = after(event(10, STRONG))
    assert duplicates.is_duplicate(event(11, snr_db=2.0))
    assert duplicates.is_duplicate(event(11, phases="S"))
    assert not duplicates.is_duplicate(event(11))
    assert not duplicates.is_duplicate(event(11, snr_db=2.0), exceeds_coda=True)
    assert not after(event(10, WEAK)).is_duplicate(event(11, snr_db=2.0))


@pytest.mark.parametrize(("now_s", "is_quiet", "has_ended"), [(11, True, True), (11, False, False), (30, False, True)])
def test_a_coda_ends_when_the_ground_is_quiet_or_its_time_is_up(now_s, is_quiet, has_ended):
    duplicates = after(event(10, STRONG))
    duplicates.end_codas(now_s * NS, is_quiet)
    assert duplicates.is_duplicate(event(now_s + 1, snr_db=2.0)) != has_ended


def test_waves_that_have_an_event_get_another_only_if_it_explains_their_motion():
    duplicates = after(event(10, STRONG), is_of_strong_motion=True)
    assert duplicates.is_duplicate(event(10.02), exceeds_coda=True, explains_motion=False)
    assert not duplicates.is_duplicate(event(10.02), exceeds_coda=True)
    assert not duplicates.is_duplicate(event(15), exceeds_coda=True, explains_motion=False)
