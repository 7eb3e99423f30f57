"""Tests of hypotheses, and functions of the parameters."""
