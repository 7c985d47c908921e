"""Plots of designs, and of what was computed from cycles."""
