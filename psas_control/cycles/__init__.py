"""Periodic orbits: one solver, multipliers and continuation."""
