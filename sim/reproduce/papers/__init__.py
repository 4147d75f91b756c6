"""One recipe for each paper. Each defines a `PAPER`."""
