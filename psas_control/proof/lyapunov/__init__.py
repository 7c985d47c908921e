"""Theorem C of docs/theory.md. Floats make the guesses, and ball arithmetic judges them."""
