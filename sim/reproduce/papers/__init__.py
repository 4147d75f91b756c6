"""One recipe for each paper. Each has `reproduce(request) -> Reproduction`."""
