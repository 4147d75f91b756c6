"""One module for each tab. Their templates are in client/console/templates."""
