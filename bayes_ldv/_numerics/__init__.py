"""Arrays in, arrays out: compiled kernels, quadrature and optimisation."""
