"""Training the waveform locators for a site."""
