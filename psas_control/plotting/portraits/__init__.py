"""Plots in the space of states."""
