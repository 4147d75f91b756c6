"""What a coordinator and its sites need to find and recognise each other."""
