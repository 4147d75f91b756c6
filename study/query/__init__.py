"""A federated query: what is asked, the sums that answer it, and what follows from them."""
