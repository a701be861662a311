"""All that has a clock, a disk or a socket."""
