"""From waveforms to detections: scanning, association, picking, classification and duplicate removal."""
