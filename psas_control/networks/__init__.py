"""Coupled and forced oscillators."""
