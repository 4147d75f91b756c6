"""Where Windows and POSIX differ: private files, open files, and starting after a restart."""
