"""Studies of how a model carries over: to another site, to a new person, and between recipes."""
