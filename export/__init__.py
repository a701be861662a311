"""The training side: networks, training and export to a model bundle."""

import edge  # noqa: F401  (it turns onnxruntime's telemetry off, ahead of any module here)
