"""From estimates to answers: predictions, effects, tests and diagnostics."""
