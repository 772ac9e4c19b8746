"""Correctors for other languages."""
