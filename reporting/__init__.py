"""From a catalogue to what is handed over: exchange formats, scores, stage figures, plots and the report."""
