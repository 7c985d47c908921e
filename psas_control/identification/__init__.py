"""From recordings to systems."""
