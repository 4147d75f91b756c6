"""A deployed study for people: the live page, the report at its end, and the status command."""
