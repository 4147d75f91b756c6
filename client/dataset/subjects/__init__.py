"""Who is who, as far as the names of files and folders tell."""
