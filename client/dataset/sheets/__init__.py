"""Tables in which people describe a site's recordings and subjects."""
