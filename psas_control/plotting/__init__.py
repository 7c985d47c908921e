"""Every matplotlib call."""
