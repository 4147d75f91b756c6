"""The page that shows a protocol."""
