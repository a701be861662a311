"""The typed records of a catalogue, and their forms as payloads and CSV files."""
