"""Reading, saving and C export."""
