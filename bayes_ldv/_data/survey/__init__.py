"""Survey designs: the `survey=` option, the columns that it names, and the variance of a weighted total."""
