"""One site: its recordings, its training and its Flower ClientApp."""

import study  # noqa: F401 (switches off telemetry before Flower is imported)
