"""What is asked of a loop, and what it does in a scenario."""
