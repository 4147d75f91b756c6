"""What every page shares: its shell, its plot style, and the server that shows it."""
