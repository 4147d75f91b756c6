"""Finding noisy channels and gross artefacts from one recording's own signal, without labels."""
