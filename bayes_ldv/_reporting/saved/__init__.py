"""The file format of saved fits, which docs/saved-fits.md describes."""
