"""Default priors and the user's own."""
