"""Finding the cycles and other attractors of a system."""
