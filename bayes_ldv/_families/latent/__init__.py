"""Latent variables, their errors and what is seen of them: the parts of every family but the choice models."""
