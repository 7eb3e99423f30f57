"""Figures. These modules import matplotlib, so import them only where a figure is asked for."""
