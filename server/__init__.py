"""The coordinator: rounds, strategies, reports and its Flower ServerApp."""

import fedeeg  # noqa: F401 (it switches Flower's telemetry off, and forwards moved names)
