"""The ways to run or solve a loop, among which `evaluate` chooses."""
