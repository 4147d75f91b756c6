"""Getting new signal: streams, the recorder, and gaze."""
