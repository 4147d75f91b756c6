"""The coordinator's console: clicks in, one call, words out."""
