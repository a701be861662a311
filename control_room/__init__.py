"""The control room: a catalogue of all boxes, review, and the page."""
