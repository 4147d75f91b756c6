"""A running site: Flower's SuperNode, and the gate between it and the ClientApp."""
