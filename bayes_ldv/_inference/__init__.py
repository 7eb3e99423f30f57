"""Priors, maximum likelihood, MAP, NUTS and the PyMC model, written once for all families."""
