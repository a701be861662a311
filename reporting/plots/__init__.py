"""Pictures. They need matplotlib, which is in the extra `plots`."""
