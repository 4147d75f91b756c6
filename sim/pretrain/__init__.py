"""Making a base, without labels."""
