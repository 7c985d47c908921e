"""Plants and switching systems."""
