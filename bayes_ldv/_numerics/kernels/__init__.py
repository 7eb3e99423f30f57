"""Row kernels: the log-likelihood of a tile of rows, with its analytic derivatives."""
