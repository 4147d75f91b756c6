"""Differentially private training (DP-SGD), per window or per person."""
