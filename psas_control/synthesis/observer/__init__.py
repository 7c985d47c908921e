"""Output feedback, and the gain of its observer."""
