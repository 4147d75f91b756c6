"""The coordinator: rounds, strategies, reports and its Flower ServerApp."""

import study  # noqa: F401 (switches off telemetry before Flower is imported)
