"""Who trains, who is tested, and what came of it."""
