"""Taking part in a federation: membership, consent, privacy, and the Flower ClientApp."""
