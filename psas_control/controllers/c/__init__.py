"""A digital controller as a C header."""
