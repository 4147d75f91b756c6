"""What a member of a federation keeps: its key, policy, peers and approvals."""
