"""The runtime: everything between time-stamped samples and a published event."""

import os

# Recent versions of onnxruntime report to Microsoft unless this is set before the import (see their Privacy.md).
# It is set here, ahead of every module of the runtime, and child processes inherit it.
os.environ["ORT_DISABLE_TELEMETRY"] = os.environ.get("ORT_DISABLE_TELEMETRY") or "1"
