"""Formulas: their syntax, their functions, and what a file's formula may hold."""
