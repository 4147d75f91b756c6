"""Public data sets replayed as virtual sites, under evaluation protocols."""

import study  # noqa: F401 (switches off telemetry before Flower is imported)
