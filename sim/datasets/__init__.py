"""The data sets that a simulation can replay."""
