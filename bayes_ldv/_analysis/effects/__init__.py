"""Predictions, marginal effects and treatment effects."""
