"""Closed loops: a plant under a controller, a relay, a modulator or friction."""
