"""The paper's designs, in the plane."""
