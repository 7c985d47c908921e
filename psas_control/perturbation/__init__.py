"""What a loop survives: margins, and plants that differ from the model."""
