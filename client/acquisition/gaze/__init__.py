"""Where a participant looked: from a stream or a table, as a heat map, and as a verdict."""
