"""Designs for more than a sine: any waveform, and inputs that are only on or off."""
