"""What a box keeps on disk: its catalogues, its waveform archive and the history of its light."""
