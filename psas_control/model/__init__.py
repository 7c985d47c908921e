"""What a system and a controller are, and the checks of their arguments."""
