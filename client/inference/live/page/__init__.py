"""The page that shows live predictions."""
