"""Groups with correlated normal effects, which any family of latent variables composes."""
