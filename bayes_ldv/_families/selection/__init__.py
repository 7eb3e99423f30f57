"""Systems of binary selection rules, with an outcome in each regime (Kossova and Potanin, 2018)."""
