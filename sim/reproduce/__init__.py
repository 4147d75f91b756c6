"""The five papers, rebuilt from the platform's own parts."""
