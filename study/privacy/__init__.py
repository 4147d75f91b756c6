"""What sites and the coordinator agree on about privacy: the accounting, and the masking."""
