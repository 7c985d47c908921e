"""The parts of a digital controller, on plain arrays: each with its compiled step and its C."""
