"""Exact, sampled and many-run responses."""
