"""The networks, their registry and the saved model file. Tensors in, logits out."""

import fedeeg  # noqa: F401 (it switches Flower's telemetry off, and forwards moved names)
