"""The function that optimisers climb and the sampler explores: likelihood and prior, in unconstrained coordinates."""
