"""One module per file format. Each gives a `Source`, which `read_raw` turns into a Raw."""
