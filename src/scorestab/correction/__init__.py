"""The corrector: its file, its guard, and its use in a loop."""
