"""The public functions that take fits or models."""
