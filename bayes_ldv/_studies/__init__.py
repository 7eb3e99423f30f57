"""Studies that repeat a fit on many data sets: Monte Carlo, calibration and the bootstrap."""
