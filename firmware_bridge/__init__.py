"""Bytes to time-stamped samples: serial ports, wire formats, recorded files, the simulator."""
