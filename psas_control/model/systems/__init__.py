"""Switching systems and networks, and the rule that chooses their mode."""
