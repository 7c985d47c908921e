"""What happens at a guard: crossing, sliding, corners and piles of switches."""
