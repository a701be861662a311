"""From a digitizer's counts to traces that the networks know."""
