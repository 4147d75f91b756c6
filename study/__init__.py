"""What all parties agree on: the study, the messages and how results are measured."""

import fedeeg  # noqa: F401 (it switches Flower's telemetry off, and forwards moved names)
