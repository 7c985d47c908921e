"""Candidate gains for a plant, from its poles to the switching surface."""
