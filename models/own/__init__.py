"""A network that is not ours: a notebook's or a plug-in's. It is judged by what it does."""
