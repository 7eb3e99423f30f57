"""The model as a `pm.Model`. Nothing else in inference imports PyMC, unless the user gives a prior of their own."""
