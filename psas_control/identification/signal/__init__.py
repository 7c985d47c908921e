"""From samples to a mean cycle, with no model yet."""
