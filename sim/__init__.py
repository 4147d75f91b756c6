"""Public data sets replayed as virtual sites, under evaluation protocols."""

import fedeeg  # noqa: F401 (it switches Flower's telemetry off, and forwards moved names)
