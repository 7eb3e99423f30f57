"""Model checks, in words."""
