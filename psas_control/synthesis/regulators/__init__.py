"""Controllers that hold their oscillation on a plant that differs from the model."""
