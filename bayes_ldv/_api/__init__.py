"""The objects that users hold: factories, models and fits."""
