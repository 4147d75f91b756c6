"""A site's console: clicks in, one call, a page out."""
