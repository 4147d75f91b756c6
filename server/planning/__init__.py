"""Before and around a run: drafting a study or query, whom it fits, and the list of them all."""
