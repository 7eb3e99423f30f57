"""Predictions and effects, shown."""
