"""Differential privacy: its noise, its accounting, and the cohort that it takes."""
