"""Numerics on plain arrays: affine flow, first crossing, mode choice, sliding, the run loop."""
