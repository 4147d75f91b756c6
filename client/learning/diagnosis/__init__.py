"""A site's part in a study at the level subject, and judging one person by its model."""
