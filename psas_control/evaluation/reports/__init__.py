"""What users are shown of a loop: its design, its margins, and how it fares on other plants."""
