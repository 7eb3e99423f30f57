"""Choices among unordered alternatives."""
