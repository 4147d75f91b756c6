"""A site's privacy: noised training, the ledger of what it spent, and masked updates."""
