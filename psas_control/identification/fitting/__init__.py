"""From a mean cycle to a switching system."""
