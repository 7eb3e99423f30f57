"""log P(X <= b) for a standard multivariate normal X, with its derivatives. Start at `select`."""
