"""Neural locators: networks that are trained for one site, and locate from the waveforms with no picks."""
