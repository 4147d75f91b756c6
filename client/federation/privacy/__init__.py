"""What may leave a site: its policy, its ledger, its answers to queries, and masking."""
