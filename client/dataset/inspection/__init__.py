"""What `inspect` shows: as JSON, on the terminal and as a page."""
