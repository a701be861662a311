"""From a crew's files to a site: traveltime tables, calibration and synthetic wavefields."""
