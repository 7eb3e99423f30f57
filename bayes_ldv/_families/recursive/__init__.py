"""Equations with jointly normal errors, whose responses may select or enter one another: what they imply."""
