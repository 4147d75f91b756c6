"""From a file on disk to the windows that a study asks for."""
