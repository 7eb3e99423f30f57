"""The mathematics of each model: parameters, likelihood, starting values, simulation and predictions."""
