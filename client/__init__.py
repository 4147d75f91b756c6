"""One site: its recordings, its training and its Flower ClientApp."""

import fedeeg  # noqa: F401 (it switches Flower's telemetry off, and forwards moved names)
