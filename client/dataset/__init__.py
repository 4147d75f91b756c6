"""A site's folder: its recordings, who and what they show, and its windows."""
