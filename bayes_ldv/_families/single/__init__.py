"""Families with one latent variable."""
