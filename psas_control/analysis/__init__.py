"""Cycles, multipliers, certificates and phase response."""
