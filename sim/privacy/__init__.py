"""Evidence about privacy: what it costs, and what an attack finds."""
