"""Any equations together: each is a single-equation family, and their errors are jointly normal."""
