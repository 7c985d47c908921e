"""What is asked of a loop, and what it achieves."""
