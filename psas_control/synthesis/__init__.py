"""From specifications to systems and gains."""
