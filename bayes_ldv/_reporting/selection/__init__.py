"""The diagnostics of selection, in words."""
