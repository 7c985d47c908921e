"""Coupling that makes oscillators lock at chosen lags."""
