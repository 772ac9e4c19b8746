"""The sections of speed.py. Each is a function that measures, and returns its figures."""
