"""A Flower strategy that a researcher brings: it does what its name says, or is refused."""
