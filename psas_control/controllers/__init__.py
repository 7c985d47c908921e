"""Switching controllers: their python-control systems, their sampled parts and their C."""
