"""Learning from windows: alignment, training with and without privacy, and calibration."""
