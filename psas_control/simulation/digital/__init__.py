"""A continuous plant under a digital controller."""
