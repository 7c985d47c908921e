"""Following one regime to its first guard."""
