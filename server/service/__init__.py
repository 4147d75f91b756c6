"""The running coordinator: its SuperLink, the front before it, and the study that it leads."""
