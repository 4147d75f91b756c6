"""Running folds: in worker processes or on a cluster, with progress, and resumably."""
