"""Data files to data frames. `files.read` is the way in."""
