"""Masks that cancel in a sum, and the exchanges that set them up."""
