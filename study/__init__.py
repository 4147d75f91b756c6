"""What all parties agree on: the study, the messages and how results are measured."""

import os

VERSION = "0.1.0"

# Flower reads these when it is imported, so every package that uses it imports this one first.
os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
os.environ["FLWR_DISABLE_UPDATE_CHECK"] = "1"
