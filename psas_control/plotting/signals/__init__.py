"""Plots against time."""
