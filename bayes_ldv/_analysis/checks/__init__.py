"""How well a model fits its data."""
