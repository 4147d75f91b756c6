"""Lab Streaming Layer: finding and reading streams, and publishing predictions."""
