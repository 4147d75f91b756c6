"""Studies at the level subject, in which a label such as a diagnosis belongs to the person."""
