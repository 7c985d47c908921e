"""Global stability: the hypotheses of the proof, and the search for a counterexample."""
