"""Designs for a nonlinear plant: its linear model, and gains corrected on the plant itself."""
