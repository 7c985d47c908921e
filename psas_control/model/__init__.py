"""Plants, switching systems and controllers, and the loops that they make."""
