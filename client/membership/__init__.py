"""A site's place in a federation: its key, its policy and the studies that it approved."""

HOME = "fedeeg-site"  # the folder, beside the recordings, that holds them
