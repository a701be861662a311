"""Measuring events that a test has as records, or as the payloads that a box publishes."""

from edge.catalogue import arrays
from edge.catalogue.parsing import event_of_row
from reporting.scoring import Comparison


def as_event(event):
    return event_of_row(event) if isinstance(event, dict) else event


def as_events(events):
    return [as_event(event) for event in events]


def position(event):
    return arrays.position(as_event(event))


def covariance(event):
    return arrays.covariance(as_event(event))


def compare(reference, found):
    return Comparison(as_events(reference), as_events(found))
