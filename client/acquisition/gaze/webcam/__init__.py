"""Gaze from a webcam. The browser finds the eyes, and only their landmarks come here."""
