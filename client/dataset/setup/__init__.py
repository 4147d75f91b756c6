"""Setting a site up without an editor: how it stands, and the changes to its site.toml."""
